"""`draws="structured"` in every method that takes it."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpic
from jaxpic.core.kernels import driving
from jaxpic.core.references.structured import StructuredFlip, StructuredPermutation
from jaxpic.methods.scan.worker import Worker
from jaxpic.problem.backends import choice
from jaxpic.problem.backends.base import Draws
from jaxpic.problem.options import DataOptions
from jaxpic.problem.prepared import prepare
from tests.support import outcome

n = 203
rng = np.random.default_rng(0)
X = rng.normal(size=(n, 300))
ETA = 0.6 * X[:, 5] - 0.5 * X[:, 290] + 0.27 * X[:, 1]
Y = ETA + rng.normal(size=n)
ILL = outcome("binomial", 2 * ETA, rng)
FRAME = pd.DataFrame(X[:, :9]).add_prefix("v").assign(site=rng.choice(list("abcd"), n))
LABELS = {"clusters": np.arange(n) // 2, "blocks": np.arange(n) // 100}
OPTIONS = {"draws": "structured", "n_permutations": 199}
SLOW = pytest.mark.slow


def literal_draws(kind, vector, count, **rows):
    """Each draw of the `vector`, formed one by one."""
    with driving():
        vector = jax.numpy.asarray(vector)
        reference = kind(jax.random.key(0), **rows).prepared(n, count)
        return np.asarray(
            jax.vmap(lambda b: reference.draw(None, b, vector, vector))(np.arange(count))
        )


def literal_shares(terms, basis, moved):
    """For each term and draw, the share of the moved residual that a regression explains."""
    rest = moved - moved @ basis.T @ basis
    found = []
    for term in terms:
        own = np.linalg.qr((term - term @ basis.T @ basis).T).Q
        found.append(np.sum((rest @ own) ** 2, axis=1) / np.sum(rest**2, axis=1))
    return np.array(found)


@pytest.mark.parametrize(
    "options", [{}, pytest.param(LABELS | {"weights": 1 + X[:, 0] ** 2}, marks=SLOW)]
)
def test_the_best_fakes_are_those_of_a_regression_on_each_draw(options):
    with driving():
        problem = prepare(X, Y, DataOptions(**options), pads=True)
        draws = Draws(key=jax.random.key(0), count=99, kind="structured", as_in_pic=True)
        back_end = choice.choose_back_end(problem, draws)
        fit = back_end.fit([5])
        (found,) = back_end.fakes([fit], range(99))
        rows = {"strata": options.get("blocks"), "clusters": options.get("clusters")}
        flipped = StructuredFlip.kind(None, **rows).source(fit.residual[0], fit.basis)
    terms = np.delete(X.T * problem.root, 5, axis=0)[:, None]
    sources = {StructuredPermutation: fit.residual[0], StructuredFlip: flipped}
    for best, (kind, source) in zip(found, sources.items(), strict=True):
        moved = literal_draws(kind, source, 99, **rows)
        assert_allclose(best, literal_shares(terms, fit.basis, moved).max(axis=0), rtol=1e-6)


@pytest.mark.parametrize(
    ("table", "y", "options"),
    [
        (X, Y, {"reference": "robust", "adjust": "calibrated"}),
        pytest.param(FRAME, Y, {"reference": "robust", "keep": ["v0"]} | LABELS, marks=SLOW),
        pytest.param(X, Y, {"path": "lars"}, marks=SLOW),
        pytest.param(FRAME, ILL, {"family": "binomial", "statistic": "score"}, marks=SLOW),
        pytest.param(
            FRAME,
            np.digitize(Y, [-0.5, 0.5]),
            {"family": "multinomial", "statistic": "score", "reference": "robust"},
            marks=SLOW,
        ),
    ],
)
def test_pic_scores_the_cosets_as_it_would_score_their_draws_one_by_one(
    table, y, options, monkeypatch, own_programs
):
    def run():
        return jaxpic.pic(table, y, exhaustive=True, max_steps=3, **OPTIONS, **options)

    quick = run()
    jax.clear_caches()
    for module in "projection", "score":
        monkeypatch.setattr(f"jaxpic.core.statistics.{module}.Structured", type("Other", (), {}))
    literal = run()
    assert_allclose(quick.fake_statistics, literal.fake_statistics, rtol=1e-6)
    assert_array_equal(quick.stops, literal.stops)


@SLOW
def test_core_pic_makes_the_draws_of_pic_and_refuses_traced_blocks():
    options = OPTIONS | {"max_steps": 4, "blocks": LABELS["blocks"]}
    small = X[:, :20].astype("f4")
    out = jax.jit(lambda key, y: jaxpic.core.pic(key, small, y, **options))(jax.random.key(0), Y)
    assert_array_equal(out.stops, jaxpic.pic(small, Y, **options).stops)
    assert len(set(out.stops.tolist())) > 1
    with pytest.raises(ValueError, match="blocks, so those cannot be traced"):
        jax.jit(lambda b: jaxpic.core.pic(0, small, Y, blocks=b, **OPTIONS))(LABELS["blocks"])


def test_draws_that_do_not_exist_are_refused():
    with pytest.raises(ValueError, match='not for reference="rotation"'):
        jaxpic.pic(X, Y, reference="rotation", draws="structured")
    for method in jaxpic.pic, jaxpic.discover, jaxpic.scan:
        with pytest.raises(ValueError, match=r"draws must be .*structured"):
            method(X, Y, draws="quick")


def pvalues(result):
    return [signal.pvalue for signal in result.signals]


def test_auto_goes_by_the_size_of_x(monkeypatch):
    def run(**options):
        return pvalues(jaxpic.discover(X, Y, alpha=0.9, n_permutations=199, **options))

    assert run() == run(draws="independent") != run(draws="structured")
    monkeypatch.setattr(choice, "_MOST_INDEPENDENT", X.size - 1)
    assert run() == run(draws="structured")


@pytest.mark.parametrize("method", [jaxpic.discover, pytest.param(jaxpic.scan, marks=SLOW)])
@pytest.mark.parametrize("begun", ["independent", "structured"])
def test_a_checkpoint_resumes_with_the_draws_that_it_began_with(
    method, begun, tmp_path, monkeypatch
):
    def run(**options):
        options |= {"alpha": 0.9, "n_permutations": 199, "checkpoint": tmp_path / "job"}
        return method(X, Y, **options).summary()

    first = run(draws=begun)
    monkeypatch.setattr(choice, "_MOST_INDEPENDENT", 0 if begun == "independent" else X.size)
    assert run() == first
    with pytest.raises(ValueError, match=f"made with draws = {begun}"):
        run(draws="structured" if begun == "independent" else "independent")


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gaussian", {"covariates": X[:, :1] ** 2}),
        pytest.param("binomial", {"covariates": X[:, :1] ** 2}, marks=SLOW),
        pytest.param("gaussian", LABELS | {"weights": 1 + X[:, 0] ** 2}, marks=SLOW),
        pytest.param("poisson", {"clusters": LABELS["clusters"]}, marks=SLOW),
    ],
)
def test_a_batched_scan_gives_each_response_the_answer_of_discover(family, options, monkeypatch):
    monkeypatch.delattr(Worker, "_analyse_alone")
    rng = np.random.default_rng(1)
    scale = 2 if family == "binomial" else 1
    etas = [scale * ETA, 0 * ETA, scale * ETA]
    responses = np.array(
        [e + rng.normal(size=n) if family == "gaussian" else outcome(family, e, rng) for e in etas],
        float,
    ).T
    responses[:7, 2] = np.nan
    options = OPTIONS | options | {"family": family, "alpha": 0.9}
    scan = jaxpic.scan(X, responses, fdr=0.999, **options)
    for j in 0, 2:
        alone = jaxpic.discover(X, responses[:, j], missing="drop", **options)
        assert scan[j].names == alone.names
        assert not alone.signals[-1].fitted
        assert_allclose(scan[j].coef, alone.coef, rtol=1e-6)
        assert_allclose(np.log(pvalues(scan[j])), np.log(pvalues(alone)), rtol=1e-3)
    assert jaxpic.scan(X, responses[:, 1], **options).pvalues[0] == scan.pvalues[1]


@pytest.mark.optimised
@pytest.mark.parametrize("family", ["gaussian", pytest.param("binomial", marks=SLOW)])
def test_pvalues_are_uniform_on_sorted_rows_and_periodic_columns(family):
    """Only 39 draws, of which most come from the coset of the residual itself."""
    rng = np.random.default_rng(2)
    rows = np.arange(n)[:, None]
    columns = np.hstack(
        [rows % np.array([2, 4, 32]) == 0, rows < np.array([32, 64, 100]), X[:, :4]]
    )
    noise = rng.normal(size=(n, 600))
    responses = noise if family == "gaussian" else 1.0 * (noise > 0.5)
    found = jaxpic.scan(columns, responses, draws="structured", n_permutations=39, fdr=1e-9).pvalues
    for level in 0.05, 0.1, 0.25:
        least, most = stats.binom.interval(0.998, 600, [0.6 * level, level])
        assert least[0] <= np.sum(found <= level) <= most[1]
