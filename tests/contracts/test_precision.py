"""Nearly collinear columns, narrow types and huge values: the right model, or a note."""

import itertools
import warnings

import numpy as np
import pytest
import statsmodels.api as sm

import jaxpic
from jaxpic.problem import precision, prepared

N, P = 120, 6
RNG = np.random.default_rng(0)
NOISE, ERROR = RNG.normal(size=(N, P)), RNG.normal(size=N)
YEAR = np.tile(np.arange(2010.0, 2022), 10)
T = YEAR - YEAR.mean()


def backward_by_pic(X, y, **options):
    return jaxpic.backward(X, y, criterion="pic", n_permutations=99, **options)


def stepwise_by_pic(X, y, **options):
    return jaxpic.stepwise(X, y, criterion="pic", n_permutations=99, **options)


SEARCHES = [
    backward_by_pic,
    stepwise_by_pic,
    jaxpic.backward,
    jaxpic.stepwise,
    jaxpic.best_subset,
    jaxpic.isis,
]
PATHS = [jaxpic.pic, jaxpic.forward]


def powers(x, degree):
    return x[:, None] ** np.arange(1, degree + 1)


def padded(*columns):
    columns = np.column_stack(columns)
    return np.c_[columns, NOISE[:, columns.shape[1] :]]


def rss(columns, y):
    design = np.c_[np.ones(len(y)), columns]
    return np.sum((y - design @ np.linalg.lstsq(design, y)[0]) ** 2)


def trend(degree):
    """Raw powers of the year, and a response that needs every one."""
    return padded(powers(YEAR, degree)), powers(T, degree) @ [6, 0.3, 0.1, 0.02][
        :degree
    ] + ERROR / 2


def centred_rss(fit, degree, y):
    others = [j for j in fit.selected if j >= degree]
    return rss(np.c_[powers(T, degree), NOISE[:, others]], y)


@pytest.fixture(autouse=True)
def _no_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield


@pytest.mark.parametrize("degree", [3, 4])
@pytest.mark.parametrize(
    "method",
    [
        *PATHS,
        *SEARCHES,
        jaxpic.grouping_search,
        jaxpic.genetic_search,
        jaxpic.sis,
        jaxpic.streamwise,
    ],
)
def test_powers_of_calendar_years_fit_as_centred_ones_do(method, degree):
    X, y = trend(degree)
    fit = method(X, y)
    assert set(range(degree)) <= set(fit.selected)
    assert fit.deviance == pytest.approx(centred_rss(fit, degree, y), rel=1e-4)
    assert np.sum((y - fit.predict(X)) ** 2) == pytest.approx(fit.deviance, rel=1e-3)


@pytest.mark.parametrize("option", [{"keep": [0, 1, 2, 3]}, {"groups": [0, 0, 0, 0, 1, 2]}])
def test_kept_and_grouped_powers_all_count(option):
    X, y = trend(4)
    fit = jaxpic.backward(X, y, **option)
    assert not fit.excluded
    assert fit.deviance == pytest.approx(centred_rss(fit, 4, y), rel=1e-4)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int64])
@pytest.mark.parametrize("method", [jaxpic.forward, *SEARCHES])
def test_an_exact_quintic_has_all_its_coefficients(method, dtype):
    """NIST's Wampler1, with its rows repeated."""
    X = np.c_[powers(np.arange(N) % 21, 5), np.arange(N) % 2].astype(dtype)
    fit = method(X, 1 + X[:, :5].sum(axis=1))
    assert fit.stop_reason == "exact_fit"
    np.testing.assert_allclose(fit.coef, [1, 1, 1, 1, 1, 0], atol=1e-6)


@pytest.mark.parametrize("method", [*SEARCHES, jaxpic.streamwise])
def test_a_small_term_beside_a_dominant_one_is_no_rounding(method):
    fit = method(NOISE, 1e8 * NOISE[:, 0] + NOISE[:, 1] + ERROR / 10)
    assert fit.coef[1] == pytest.approx(1, abs=0.05)
    assert fit.stop_reason != "exact_fit"


@pytest.mark.parametrize("method", [*PATHS, *SEARCHES, jaxpic.pc_simple])
def test_two_timestamps_give_their_difference(method):
    start, duration = 1.7e12 + np.round(1e10 * NOISE[:, 0]), np.round(30 * NOISE[:, 1])
    fit = method(padded(start, start + duration), start / 1e10 + duration / 40 + ERROR / 10)
    assert fit.coef[1] == pytest.approx(1 / 40, rel=0.05)


def test_float32_selects_what_float64_does():
    year = 2018.0 + np.arange(N) % 5
    X, y = padded(year, year**2).astype(np.float32), year + (year - 2020) ** 2 + ERROR / 2
    fit = jaxpic.pic(X, y)
    assert fit.deviance == pytest.approx(rss(powers(year - 2020, 2), y), rel=1e-8)
    out = jaxpic.core.pic(0, X, y, max_steps=4, n_permutations=50)
    assert out.mask[:2].all()
    assert out.status == jaxpic.core.Status.OK
    X, y = trend(3)
    out = jaxpic.core.pic(0, X.astype(np.float32), y, max_steps=4, n_permutations=50)
    assert out.status == jaxpic.core.Status.IMPRECISE


@pytest.mark.parametrize("method", [jaxpic.pic, jaxpic.best_subset, jaxpic.sis])
def test_a_cube_that_float32_has_rounded_away_is_named(method):
    X, y = trend(3)
    with pytest.warns(UserWarning, match="float32.*Centre a variable"):
        fit = method(X.astype(np.float32), y)
    assert "may lack a term" in " ".join(str(fit).split())


def test_lars_says_when_its_path_falls_short():
    with pytest.warns(UserWarning, match="short of the least-squares fit"):
        jaxpic.lars(*trend(4))


def dependent_designs():
    summed = (NOISE + 10).astype(np.float32)
    summed[:, 2] = summed[:, 0] + summed[:, 1]
    dummies = padded(np.eye(3)[np.arange(N) % 3])
    return [summed, summed.astype(float), dummies, padded(YEAR, T**2, YEAR)]


@pytest.mark.parametrize("X", dependent_designs(), ids=["sum", "widened sum", "dummies", "twice"])
@pytest.mark.parametrize("method", [*PATHS, *SEARCHES])
def test_dependent_columns_need_no_second_run(method, X, monkeypatch):
    monkeypatch.setattr(precision.Precision, "refined", lambda *_: pytest.fail("It ran again."))
    y = 3 * X[:, 0] / X[:, 0].std() - 2 * X[:, 1] / X[:, 1].std() + ERROR
    assert len({0, 1, 2} & set(method(X, y).selected)) == 2


@pytest.mark.parametrize("groups", [None, [0, 1, 2, 3, 3, 4]])
@pytest.mark.parametrize("seed", range(4))
def test_the_careful_exact_search_finds_the_least_bic(seed, groups):
    rng = np.random.default_rng(seed)
    X = padded(powers(YEAR, 3))
    y = np.c_[powers(T / 4, 3), X[:, 3:]] @ rng.normal(size=P) / 3 + ERROR
    labels = np.array(groups or range(P))
    scaled = (X - X.mean(axis=0)) / X.std(axis=0)

    def bic(columns):
        return N * np.log(rss(scaled[:, columns], y)) + len(columns) * np.log(N)

    choices = itertools.product([False, True], repeat=labels.max() + 1)
    best = min((np.flatnonzero(np.array(choice)[labels]) for choice in choices), key=bic)
    assert sorted(jaxpic.best_subset(X, y, groups=groups).selected) == best.tolist()


def test_a_repeated_run_checks_its_inputs_and_calls_a_stop_function_once(monkeypatch):
    checks, paths, check = [], [], prepared.check_inputs
    monkeypatch.setattr(
        prepared, "check_inputs", lambda *a, **k: checks.append(1) or check(*a, **k)
    )
    fit = jaxpic.forward(*trend(4), stop=lambda whole: paths.append(whole.size) or whole.size)
    assert (checks, paths, fit.size) == ([1], [P], P)  # A first run cannot take the fourth power.


def test_a_discarded_run_gives_no_warning():
    """The first run, in float32, is repeated. Both find the counts overdispersed."""
    year = 2018.0 + np.arange(N) % 5
    counts = np.round(np.exp(2 + (year - 2020) ** 2 / 2 + ERROR))
    X = padded(year, year**2).astype(np.float32)
    with pytest.warns(UserWarning, match="overdispersed") as caught:
        fit = jaxpic.forward(X, counts, family="poisson", keep=[0, 1])
    assert len(caught) == 1
    assert not fit.excluded


def test_a_careful_run_resumes_from_its_own_checkpoint(tmp_path):
    X, y = trend(4)
    for _ in range(2):
        fit = jaxpic.pic(X, y, checkpoint=tmp_path / "run.json")
        assert fit.deviance == pytest.approx(centred_rss(fit, 4, y), rel=1e-4)


ETA = 2 * NOISE[:, 1] - 1.5 * NOISE[:, 4]
GLMS = {
    "binomial": (1.0 * (RNG.logistic(size=N) < ETA), sm.families.Binomial()),
    "poisson": (1.0 * RNG.poisson(np.exp(ETA / 2)), sm.families.Poisson()),
}


@pytest.mark.parametrize("huge", [9_999_999_999, 1e15])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("family", GLMS)
def test_huge_values_that_agree_with_y_leave_the_fit_of_the_other_rows(family, dtype, huge):
    y, twin = GLMS[family]
    X, rows = NOISE.astype(dtype), np.flatnonzero(y == 0)[:2]
    X[rows, 1] = -huge, -30 * huge
    right = sm.GLM(
        np.delete(y, rows), sm.add_constant(np.delete(X, rows, 0)[:, [1, 4]]), twin
    ).fit()
    fit = jaxpic.forward(X, y, family=family, stop=2)
    assert fit.deviance == pytest.approx(right.deviance, rel=1e-6)
    np.testing.assert_allclose([fit.intercept, *fit.coef[[1, 4]]], right.params, atol=1e-5)
    assert "codes for missing values" in " ".join(str(fit).split())


def test_a_row_of_codes_that_is_not_fitted_perfectly_binds_the_slopes():
    """Its count is matched exactly, and the two slopes must then cancel."""
    y, twin = GLMS["poisson"]
    X, row = NOISE.copy(), np.argmax(y)
    X[row, [1, 4]] = 9_999_999_999
    difference = np.delete(X[:, 1] - X[:, 4], row)
    right = sm.GLM(np.delete(y, row), sm.add_constant(difference), twin).fit()
    fit = jaxpic.forward(X, y, family="poisson", stop=None)
    assert fit.predict(X)[row] == pytest.approx(y[row], rel=1e-2)
    assert 0.9 * right.deviance < fit.deviance < right.deviance


@pytest.mark.slow
def test_compiled_code_reports_huge_values():
    X = NOISE.copy()
    X[0, 1] = 1e10
    out = jaxpic.core.pic(0, X, GLMS["binomial"][0], family="binomial", n_permutations=8)
    assert out.status == jaxpic.core.Status.IMPRECISE
