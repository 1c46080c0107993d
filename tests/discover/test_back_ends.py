"""The back ends give one answer for a key, and a new one needs only its three questions."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpic
from jaxpic.core.kernels import driving
from jaxpic.core.references.flip import Flip
from jaxpic.core.references.permutation import Permutation
from jaxpic.methods.discover.search import Level, Search
from jaxpic.problem.backends import choice
from jaxpic.problem.backends.base import Candidates, Draws
from jaxpic.problem.backends.draws import Flips, Permutations
from jaxpic.problem.backends.fitters import CompiledFitter
from jaxpic.problem.backends.newton import NewtonFitter
from jaxpic.problem.backends.on_rows import RowBackEnd
from jaxpic.problem.backends.rows import Rows
from jaxpic.problem.backends.survey import Survey, multiply
from jaxpic.problem.backends.tails import Residual
from jaxpic.problem.options import DataOptions
from jaxpic.problem.prepared import prepare
from tests.support import outcome, regression

n = 150
rng = np.random.default_rng(0)
X = rng.normal(size=(n, 30))
X[:, 6] = X[:, 5] + 0.2 * X[:, 6]
ETA = 0.7 * X[:, 5] - 0.6 * X[:, 20] + 0.3 * X[:, 1]
SITE = rng.choice(list("abcde"), n)
FRAME = pd.DataFrame(X).add_prefix("v").assign(site=SITE)
Y = ETA + rng.normal(size=n)
ILL = outcome("binomial", 1.5 * ETA, rng)
COUNTS = outcome("poisson", 1 + ETA / 2 + (SITE == "a") / 2, rng)
RARE = np.hstack([X, np.eye(n, 30) + np.eye(n, 30, -40)])
WEIGHTS = rng.uniform(0.5, 2, n)
LABELS = {"clusters": np.arange(n) // 2, "blocks": np.arange(n) % 3}


def on_both(monkeypatch, call):
    on_host = call()
    monkeypatch.setattr(choice, "MOST_ENTRIES", 0)
    return on_host, call()


@pytest.mark.parametrize("size", [5, 17, 150, 443])
@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("key", [jax.random.key(2**31 - 1), jax.random.key(3, impl="rbg")])
def test_the_host_makes_the_draws_that_jax_makes(size, labelled, key):
    labels = np.arange(size) % 4 if labelled else None
    rows = np.arange(1.0, size + 1)
    placed = jax.device_put(rows)
    for ours, theirs in (Permutations, Permutation), (Flips, Flip):
        reference = theirs(key, *jax.device_put((labels, labels)))
        expected = jax.vmap(lambda b: reference.draw(None, b, placed, placed))(np.arange(3, 20))  # noqa: B023
        on_host = ours(key, size, labels, labels)
        on_host.table(range(5))  # A table that grows is the same as one that is made at once.
        assert_array_equal(on_host.move(rows[None, None], on_host.table(range(3, 20)))[0], expected)


SLOW = pytest.mark.slow
JOBS = {
    "linear": (X, Y, {}),
    "logistic": (X, ILL, {}),
    "factor": (FRAME, Y + (SITE == "b"), {"weights": WEIGHTS, "keep": ["v1"]}),
    "labels": (X.astype(np.float32), Y, LABELS),
    "counts": (FRAME, COUNTS, {"family": "poisson", "offset": WEIGHTS / 9, "keep": ["v1"]}),
    "classes": (FRAME, np.digitize(Y, [-0.5, 0.5]), {"family": "multinomial"}),
    "rare cases": (RARE, 1.0 * (Y + X[:, 5] > 2.6), {"covariates": X[:, 0]}),
    "outliers": (RARE, Y + 50 * (np.arange(n) < 3), {}),
    "wide term": (rng.normal(size=(n, 40)), ILL, {"groups": [0] * 35 + [None] * 5, "alpha": 0.99}),
}


@pytest.mark.parametrize(
    "job", [job if job in ("linear", "logistic") else pytest.param(job, marks=SLOW) for job in JOBS]
)
def test_discover_gives_one_answer_on_both(job, monkeypatch):
    table, y, options = JOBS[job]
    ours, theirs = on_both(
        monkeypatch, lambda: jaxpic.discover(table, y, key=7, n_permutations=400, **options)
    )
    assert ours.names == theirs.names != []
    assert_allclose(ours.coef, theirs.coef, rtol=1e-8)
    assert_allclose(ours.evidence, theirs.evidence, atol=0.002)
    for one, other in zip(ours.signals, theirs.signals, strict=True):
        assert_array_equal(one.members, other.members)
        assert_allclose(one.probabilities, other.probabilities, rtol=1e-3)
        assert_allclose(np.log(one.pvalue), np.log(other.pvalue), rtol=1e-3)


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (X, {"exhaustive": True, "max_steps": 6}),
        pytest.param(FRAME, {"weights": WEIGHTS, "keep": ["v1"], "key": 3}, marks=SLOW),
        pytest.param(
            X.astype("f4"), {"reference": "robust", "adjust": "calibrated"} | LABELS, marks=SLOW
        ),
    ],
)
def test_pic_stops_each_draw_at_one_step_on_both(table, options, monkeypatch):
    ours, theirs = on_both(monkeypatch, lambda: jaxpic.pic(table, Y + (SITE == "b"), **options))
    assert_array_equal(ours.stops, theirs.stops)
    assert ours.summary() == theirs.summary()
    assert len(set(ours.stops)) > 2
    if "exhaustive" in options:
        assert_allclose(ours.fake_statistics, theirs.fake_statistics, rtol=1e-6)


def test_small_jobs_compile_nothing(compilations):
    for table, y, options in (JOBS[job] for job in ("linear", "logistic", "factor", "counts")):
        assert jaxpic.discover(table, y, n_permutations=99, **options).signals
    assert jaxpic.pic(FRAME, Y).size
    assert jaxpic.stepwise(FRAME, ILL, family="binomial", criterion="pic", n_permutations=99).size
    assert not compilations


@pytest.mark.parametrize(
    ("family", "y"), [("binomial", ILL), ("poisson", COUNTS), ("binomial", 1.0 * (X[:, 5] > 0))]
)
def test_the_fits_in_numpy_are_the_compiled_ones(family, y):
    options = DataOptions(family=family, keep=[1], weights=WEIGHTS, offset=X[:, 2] / 5)
    with driving():
        problem = prepare(X, y, options)
        rows = Rows(problem, problem.design)
        fitters = NewtonFitter(problem, rows), CompiledFitter(problem, rows)
        ours, theirs = (fitter.fit(np.array([20, 5, 20, 6])) for fitter in fitters)
        equations = ours.equation(), theirs.equation()
    assert (ours.status, ours.columns.tolist()) == (theirs.status, [20, 5, 6])
    assert_allclose(ours.deviance, theirs.deviance, atol=1e-7)
    if not ours.status:
        assert_allclose(*(each.slopes for each in equations), rtol=1e-8)
        assert_allclose(*((each.intercept, each.explained) for each in equations), rtol=1e-8)
        assert_allclose(ours.residual, theirs.residual, atol=1e-8)


@pytest.mark.parametrize("family", ["gaussian", "multinomial"])
def test_a_restated_gain_keeps_its_pvalue_even_where_that_underflows(family):
    gains = np.array([0.5, 9, 80, 900, 2500, 3900])
    shares = Residual(4000.0, 3000, has_known_variance=family != "gaussian").shares(
        gains, np.full(6, 2)
    )
    # On two degrees of freedom, both tails have a closed form.
    if family == "gaussian":
        expected = 1499 * np.log1p(-gains / 4000)
        t = np.sqrt(2999 * shares / (1 - shares))
        found = [stats.t.logpdf(x, 2999) + np.log(2 * tail_over_density(x)) for x in t]
    else:
        expected = -gains / 2
        found = stats.norm.logsf(np.sqrt(4000 * shares)) + np.log(2)
    assert_allclose(found, expected, rtol=1e-5)


def tail_over_density(t):
    beyond = t + np.linspace(0, 1, 200_001) ** 2 * max(t, 12)
    return np.trapezoid(np.exp(stats.t.logpdf(beyond, 2999) - stats.t.logpdf(t, 2999)), beyond)


class Toy(RowBackEnd):
    """Single columns of a linear model, against permutations from NumPy's own generator."""

    def __init__(self, problem, draws):
        super().__init__(choice.choose_fitter(problem), Candidates.of(problem.inputs), draws)
        (self.plan,) = self.candidates.plans
        self.columns = self.fitter.read(self.plan.ravel())

    def survey(self, fit):
        return Survey(fit, [multiply(fit, self.plan, self.columns)])

    def fakes(self, fits, numbers):
        return [np.array([[self.best_fake(fit, number) for number in numbers]]) for fit in fits]

    def best_fake(self, fit, number):
        moved = np.random.default_rng(number).permutation(fit.residual[0])
        moved -= fit.basis @ moved @ fit.basis
        rest = self.columns.values - self.columns.values @ fit.basis.T @ fit.basis
        return np.max((rest @ moved) ** 2 / (np.sum(rest**2, axis=1) + 1e-12)) / (moved @ moved)


class Stricter:
    """A rule that accepts at most two terms."""

    def level(self, size):
        return 0.05 if size <= 2 else 0.0


def test_the_search_takes_a_new_back_end_and_a_new_rule():
    problem = prepare(*regression(n=100, slopes=(1.0, -0.8, 0.45), rho=0), DataOptions())
    draws = Draws(key=jax.random.key(0), count=99, reference="permutation")
    assert Search(Toy(problem, draws), Level(0.05)).find() == {0, 1, 2}
    assert Search(Toy(problem, draws), Stricter()).find() == {0, 1}


def test_a_strong_term_is_taken_back_though_its_model_was_visited():
    problem = prepare(*regression(n=200, slopes=(1.0, -1.0, 1.0), rho=0), DataOptions())
    draws = Draws(key=jax.random.key(0), count=99, reference="permutation")
    search = Search(Toy(problem, draws), Level(0.01))
    search.visited.add(frozenset({0, 1, 2}))
    assert search.settle(frozenset({0, 1})) == {0, 1, 2}


def test_a_factor_has_one_discounted_share_in_the_survey_and_in_its_test():
    rng = np.random.default_rng(0)
    levels = rng.choice([*"abcd"], 600, p=[0.04, 0.06, 0.3, 0.6])
    table = pd.DataFrame({"factor": levels, "number": rng.standard_normal(600)})
    cases = rng.random(600) < np.where(levels == "a", 0.3, 0.05)
    problem = prepare(table, 1.0 * cases, DataOptions(family="binomial"))
    back_end = choice.choose_back_end(problem, Draws(key=jax.random.key(0), count=99))
    fit = back_end.fit([])
    survey = back_end.survey(fit)
    assert back_end.discounts(fit, survey.terms)[0] < 0.95
    tested = [back_end.share(fit, term) for term in survey.terms.tolist()]
    assert_allclose(back_end.discounted(survey, survey.beside).shares, tested, rtol=1e-3)


def test_a_scan_gives_a_lone_strong_signal_the_pvalue_of_discover():
    y = X[:, 20] + Y - ETA
    (ours,) = jaxpic.scan(X, y, key=4)[0].signals
    (theirs,) = jaxpic.discover(X, y, key=4).signals
    assert ours.fitted
    assert ours.pvalue == pytest.approx(theirs.pvalue, rel=0.01, abs=0)
