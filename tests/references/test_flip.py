"""Sign flips, the robust reference, clusters and the score statistic."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpic
from jaxpic.core.references.flip import Flip
from jaxpic.core.statistics import projection
from jaxpic.sklearn import PICRegressor
from tests.designs import draw_study
from tests.support import assert_rate, orders, outcome, regression
from tests.twins import score as twin

N = 40
X, y = regression()
CLUSTERS = np.arange(60) // 4
SINGLES, GROUPS = [[j] for j in range(12)], [0, 0, *range(1, 11)]


def signs(n, count, clusters=None):
    flip = Flip(jax.random.key(0), None, clusters)
    return np.asarray(jax.vmap(lambda b: flip.draw(None, b, np.ones(n), None))(np.arange(count)))


def response(family):
    return y if family == "gaussian" else outcome(family, 0.8 * y, np.random.default_rng(0))


def test_signs_are_fair_and_independent():
    drawn = signs(500, 4000)
    assert_rate(drawn > 0, 0.5)
    for vectors in drawn, drawn[:500].T:
        sums = (vectors[:, :-1] * vectors[:, 1:]).sum(axis=1), vectors.sum(axis=1)
        for total in sums:
            assert abs(total.var() / vectors.shape[1] - 1) < 4 * np.sqrt(2 / len(vectors))
    patterns = np.bincount((drawn[:, :6] > 0) @ 2 ** np.arange(6), minlength=64)
    assert stats.chisquare(patterns).pvalue > 0.002


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "clusters", "grouped"),
    [("gaussian", None, False), ("gaussian", CLUSTERS, True), ("poisson", CLUSTERS, False)],
)
@pytest.mark.usefixtures("each_back_end")
def test_flips_match_the_twin(family, clusters, grouped):
    options = {"family": family, "clusters": clusters, "groups": GROUPS if grouped else None}
    options |= {"adjust": "calibrated", "statistic": "score", "n_permutations": N, "max_steps": 4}
    result = jaxpic.pic(X, response(family), reference="flip", **options)
    terms = [[0, 1], *SINGLES[2:]] if grouped else SINGLES
    drawn = signs(60, N, clusters)
    order, stops = twin.pic(
        family, X, response(family), terms, len(result.order), signs=drawn, clusters=clusters
    )
    assert (result.order.tolist(), result.stops.tolist()) == (order, stops.tolist())
    assert len(set(stops)) > 1
    assert clusters is None or (drawn == drawn[:, 4 * CLUSTERS]).all()


@pytest.mark.slow
def test_the_score_statistic_permutes_columns_as_the_twin_does():
    options = {"statistic": "score", "n_permutations": N, "max_steps": 4, "groups": GROUPS}
    result = jaxpic.pic(X, response("binomial"), family="binomial", **options)
    terms, steps = [[0, 1], *SINGLES[2:]], len(result.order)
    order, stops = twin.pic("binomial", X, response("binomial"), terms, steps, orders(60, N))
    assert (result.order.tolist(), result.stops.tolist()) == (order, stops.tolist())
    assert len(set(stops)) > 2
    assert "score statistic" in " ".join(result.summary().split())


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_robust_is_the_lower_curve_of_two_whole_runs(family, tmp_path):
    def run(reference, **more):
        options = {"family": family, "n_permutations": N, "max_steps": 4} | more
        return jaxpic.pic(X, response(family), reference=reference, **options)

    permuted, flipped, robust = map(run, ["permutation", "flip", "robust"])
    curves = [np.pad(r.survival, (0, 5 - len(r.survival))) for r in (permuted, flipped, robust)]
    assert_array_equal(curves[2], np.minimum(*curves[:2]))
    assert (curves[0] != curves[1]).any()
    run("robust", checkpoint=tmp_path / "job", max_steps=2)
    assert run("robust", checkpoint=tmp_path / "job").summary() == robust.summary()


@pytest.mark.slow
def test_the_compiled_function_and_the_estimator_agree():
    options = {"reference": "robust", "n_permutations": N, "max_steps": 4}
    expected = jaxpic.pic(X, y, clusters=CLUSTERS, **options)
    assert "60 rows in 15 clusters, 40 permutations and as many sign flips" in expected.summary()
    assert_array_equal(
        jaxpic.core.pic(0, X, y, clusters=3 * CLUSTERS, **options).stops, expected.stops
    )
    few = jaxpic.core.pic(0, X, y, clusters=CLUSTERS // 5, **options)
    assert few.status == jaxpic.core.Status.OUT_OF_RANGE
    fitted = PICRegressor(**options).fit(X, y, clusters=CLUSTERS)
    assert_array_equal(fitted.result_.stops, expected.stops)


@pytest.mark.usefixtures("compiled")
def test_sure_steps_spare_flips_their_products_and_change_no_result(monkeypatch):
    X, y = regression(600, 500, (2.0, -1.0, 0.5, 0.2), rho=0.1)
    scored, best_fakes = [], projection.Projection._best_fakes

    def spy(self, test, *rest):
        jax.debug.callback(lambda rank: scored.append(int(rank)), test.active.qr.rank)
        return best_fakes(self, test, *rest)

    monkeypatch.setattr(projection.Projection, "_best_fakes", spy)
    X = X.astype(np.float32)
    quick = jaxpic.pic(X, y, reference="flip", n_permutations=41)
    assert min(scored) == 4  # The first three steps are sure.
    whole = jaxpic.pic(X, y, reference="flip", n_permutations=41, exhaustive=True)
    assert_array_equal(quick.stops, whole.stops)
    assert_allclose((whole.fake_statistics[3] < whole.statistics[3]).mean(), whole.survival[4])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clusters": CLUSTERS}, 'clusters needs reference="robust"'),
        ({"clusters": CLUSTERS // 5, "reference": "flip"}, "alpha = 0.2 needs at least 4 clusters"),
        ({"blocks": CLUSTERS, "reference": "flip"}, "blocks needs"),
        ({"path": "lars", "reference": "robust"}, 'path="lars" takes no'),
        ({"statistic": "wald"}, "statistic must be one of"),
        ({"clusters": CLUSTERS[1:], "reference": "flip"}, "X has 60 rows but clusters has 59"),
    ],
)
def test_options_that_do_not_combine_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jaxpic.pic(X, y, **options)


@pytest.mark.usefixtures("each_back_end")
def test_the_summary_points_to_unequal_variances_and_near_twins():
    def said(design, seed):
        X, y, _, _ = draw_study(design, 300, 12, seed, 1)
        return "unequal variances" in " ".join(str(jaxpic.pic(X, y, n_permutations=N)).split())

    assert sum(said("common factor", seed) for seed in range(20)) >= 16
    assert sum(said("independent", seed) for seed in range(20)) <= 1
    twinned = X.copy()
    twinned[:, 7] = 0.2 * X[:, 7] - X[:, 0]
    summary = " ".join(jaxpic.pic(twinned, y, n_permutations=N).summary().split())
    assert "x7 for x0" in summary or "x0 for x7" in summary
    assert "A correlated column" not in jaxpic.pic(X, y, n_permutations=N).summary()


@pytest.mark.slow
@pytest.mark.optimised
def test_flips_hold_their_level_beside_columns_of_high_leverage():
    options = {"reference": "flip", "adjust": "calibrated", "n_permutations": 39, "max_steps": 1}
    studies = [draw_study("common factor", 60, 100, seed, 5) for seed in range(600)]
    found = [jaxpic.pic(*s[:2], keep=s.true, key=k, **options).size for k, s in enumerate(studies)]
    assert 0.1 < np.mean(found) < 0.24
