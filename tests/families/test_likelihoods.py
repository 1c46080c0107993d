"""Survival, classes, grades and estimated dispersion, beside statsmodels."""

import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.miscmodels.ordinal_model import OrderedModel

import jaxpic
from jaxpic.core.kernels import enable_x64
from tests.support import orders
from tests.twins import likelihoods as twin

n, p, N = 120, 6, 40
X = np.random.default_rng(0).normal(size=(n, p)) * [1, 10, 1, 1, 0.1, 1] + [0, 50, 0, 0, 0, 0]
X[:, 2], X[:, 5] = np.exp(X[:, 2]), X[:, 5] > 0.8
SIGNAL = X[:, 0] - 0.06 * (X[:, 1] - 50) + 0.3 * X[:, 3]
Y = {name: twin.outcome(name, SIGNAL, np.random.default_rng(1)) for name in twin.FAMILIES}


@pytest.fixture(scope="module", params=twin.FAMILIES)
def run(request):
    family = request.param
    return family, Y[family], jaxpic.pic(X, Y[family], family=family, n_permutations=N)


@pytest.mark.slow
def test_the_path_and_the_fit_are_those_of_statsmodels(run):
    family, y, result = run
    order, deviances = twin.path(family, X, y, 3)
    assert_array_equal(result.order[:3], order)
    assert_allclose(result.deviances[:4], deviances, rtol=1e-8)
    assert {0, 1} <= set(result.selected)
    slopes = twin.fit(family, X[:, result.selected], y)[1]
    assert_allclose(result.coef[result.selected], slopes, rtol=2e-4, atol=1e-6)
    assert "converge" not in result.summary()
    assert "Separation" not in result.summary()


@pytest.mark.slow
def test_the_stops_are_those_of_fitting_every_pair(run):
    family, y, result = run
    assert_array_equal(result.stops[:5], twin.stops(family, X, y, result.order, orders(n, 5)))


@pytest.mark.slow
def test_a_result_predicts_saves_and_draws(run, tmp_path):
    family, y, result = run
    chosen = X[:, result.selected]
    assert_allclose(result.predict(X), twin.fit(family, chosen, y)[2], rtol=1e-3, atol=1e-4)
    result.save(tmp_path / "result.json")
    for copy in jaxpic.load(tmp_path / "result.json"), pickle.loads(pickle.dumps(result)):
        assert copy.summary() == result.summary()
        assert_array_equal(copy.predict(X), result.predict(X))
    assert len(result.to_frame()) == len(result.order)
    assert result.plot().lines


@pytest.mark.slow
def test_the_compiled_function_agrees_and_has_derivatives(run):
    family, y, result = run
    options = {"family": family, "n_permutations": N, "max_steps": p}
    options |= {"n_classes": 3} if result.classes else {}
    direction = np.random.default_rng(0).normal(size=X.shape)

    @jax.jit
    def with_slope(X, y):
        out, change = jax.jvp(lambda X: jaxpic.core.pic(0, X, y, **options), (X,), (direction,))
        return out, change.coef

    with enable_x64(True):
        out, slope = jax.device_get(with_slope(X, y))
        ends = [np.asarray(with_slope(X + h * direction, y)[0].coef) for h in (-1e-5, 1e-5)]
    assert_array_equal(out.stops, result.stops)
    assert_allclose(out.coef, result.coef, atol=1e-6)
    assert_allclose(out.intercept, result.intercept, atol=1e-6)
    assert_allclose(slope, (ends[1] - ends[0]) / 2e-5, rtol=1e-3, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("family", twin.FAMILIES[1:])
def test_weights_count_as_repeated_rows(family):
    y, counts = Y[family], np.arange(n) % 3 + 1
    weighted = jaxpic.forward(X, y, family=family, weights=counts, stop=2)
    chosen = X[:, weighted.selected].repeat(counts, axis=0)
    assert_allclose(weighted.deviance, twin.fit(family, chosen, y.repeat(counts))[0], rtol=1e-8)


def test_a_weighted_cox_model_and_its_curves_are_those_of_r():
    """The figures are from coxph and survfit of survival 3.5.3."""
    result = jaxpic.forward(X, Y["cox"], family="cox", weights=np.arange(n) % 3 + 1, stop=2)
    assert_allclose(result.coef[:2], [1.02058795348, -0.06158394494], rtol=1e-7)
    assert_allclose(result.deviance, 1411.630686)
    curve = result.predict_survival(X[:1], [1, 3, 8])[0]
    assert_allclose(curve, [0.6809554275, 0.5101172663, 0.1578953462], rtol=1e-7)


@pytest.mark.slow
def test_blocks_are_a_cox_models_strata():
    site = np.array(["north", "south", "west"])[np.arange(n) % 3]
    level = (site == "south") * 3.0
    shifted = np.column_stack([X + level[:, None], level])
    time, event = Y["cox"][:, 0] * (1 + level), Y["cox"][:, 1]
    result = jaxpic.pic(shifted, (time, event), family="cox", blocks=site, n_permutations=N)
    fit = sm.PHReg(time, shifted[:, result.selected], event, strata=site, ties="efron").fit()
    assert_allclose(result.coef[result.selected], fit.params, rtol=1e-6)
    assert_allclose(result.deviance, -2 * fit.llf)
    assert result.excluded == {"x6": "constant within each block"}
    twice = shifted[[0, 0]]
    curves = result.predict_survival(twice, [0, 4, 1e9], blocks=["north", "south"])
    assert (curves[:, 0] == 1).all()
    assert curves[0, 1] < curves[1, 1] < 1
    with pytest.raises(ValueError, match="Pass these rows' blocks"):
        result.predict_survival(twice)
    with pytest.raises(ValueError, match="'east' was not in the fit"):
        result.predict_survival(twice, blocks="east")
    with enable_x64(True):
        y, codes = np.column_stack([time, event]), np.arange(n) % 3
        out = jaxpic.core.pic(0, shifted, y, family="cox", blocks=codes, n_permutations=N)
    assert_allclose(out.coef, result.coef, atol=1e-7)


def test_every_form_of_a_survival_response_gives_one_result():
    time, event = Y["cox"].T
    frame = pd.DataFrame(X).rename(columns="x{}".format).assign(t=time, dead=event > 0)
    structured = np.array([*zip(event > 0, time, strict=True)], [("status", "?"), ("days", "f8")])
    forms = [
        (X, (time, event), None),
        (X, structured, None),
        (X, frame[["t", "dead"]], None),
        (frame, ("t", "dead"), None),
        (X, (time, event + 1), 2),
        (X, (time, np.where(event > 0, "died", "left")), "died"),
    ]
    expected = jaxpic.forward(X, Y["cox"], family="cox", stop=2).coef
    for table, y, name in forms:
        assert_allclose(jaxpic.forward(table, y, family="cox", event=name, stop=2).coef, expected)


def test_grades_keep_their_declared_order():
    names = np.array(["low", "medium", "high"])
    y = pd.Categorical(names[Y["ordinal"]], names, ordered=True)
    result = jaxpic.forward(X, y, family="ordinal", stop=2)
    assert result.classes == tuple(names)
    model = OrderedModel(Y["ordinal"], X[:, result.selected], distr="logit")
    fitted = model.fit(method="newton", disp=0).params
    assert_allclose(-result.intercept, model.transform_threshold_params(fitted)[1:-1], rtol=1e-4)
    assert "low|medium" in result.summary()


@pytest.mark.parametrize(("mean", "dispersion"), [(0.3, 3), (20, 0.02), (1e7, 0.5), (5, 0)])
def test_the_dispersion_is_found_at_any_size(mean, dispersion):
    rng, means = np.random.default_rng(0), mean * np.exp(0.4 * X[:, 0])
    if dispersion:
        y = rng.negative_binomial(1 / dispersion, 1 / (1 + dispersion * means))
    else:  # Less varied than Poisson counts.
        y = np.round(means + rng.normal(size=n) / 2)
    result = jaxpic.forward(X, y, family="negative_binomial", stop=1)
    assert "converge" not in result.summary()
    expected = twin.dispersion(y, result.predict(X)) if dispersion else 0
    assert_allclose(result.dispersion, expected, rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize("family", ["cox", "multinomial", "ordinal"])
def test_separation_is_reported(family):
    y, marked = Y[family], X.copy()
    marked[:, 4] = y[:, 1] == 0 if family == "cox" else y == 2
    result = jaxpic.forward(marked, y, family=family, stop=2)
    assert "Separation at x4" in result.summary()
    assert "converge" not in result.summary()


@pytest.mark.slow
@pytest.mark.parametrize("family", twin.FAMILIES)
def test_the_rules_and_discover_find_the_signals(family):
    for rule in "bic", "cv":
        result = jaxpic.forward(X, Y[family], family=family, stop=rule)
        assert {0, 1} <= set(result.selected)
    assert result.plot(kind="profile").lines
    found = jaxpic.discover(X, Y[family], family=family, n_permutations=99)
    assert {0} <= set(found.selected) <= {0, 1, 3}
    assert_allclose(found.deviance, twin.fit(family, X[:, found.selected], Y[family])[0])
    assert "x0" in found.summary()


TIME, EVENT = Y["cox"].T


@pytest.mark.parametrize(
    ("family", "y", "options", "message"),
    [
        ("cox", (TIME, 0 * EVENT), {}, "no events"),
        ("cox", (TIME - 3, EVENT), {}, "cannot be negative, but row"),
        ("cox", (EVENT, TIME), {}, "Pass the time first"),
        ("cox", (TIME, EVENT + 1), {}, "Name the status that is an event"),
        ("cox", TIME, {}, r"takes y as \(time, event\)"),
        ("cox", (np.arange(n), np.arange(n) == n - 1), {}, "nothing to compare"),
        ("multinomial", np.append(Y["multinomial"][1:], 7), {}, "class 7 has only one row"),
        ("multinomial", SIGNAL, {}, "too many for classes"),
        ("multinomial", Y["multinomial"], {"offset": SIGNAL}, "takes no offset"),
        ("ordinal", np.array(["a", "b", "c"])[Y["ordinal"]], {}, "have no order"),
        ("ordinal", pd.Categorical(Y["ordinal"].astype(str)), {}, "have no order"),
        ("ordinal", SIGNAL, {}, "Round them"),
        ("negative_binomial", Y["negative_binomial"] - 1, {}, "takes 0 or more"),
    ],
)
def test_bad_input_is_explained(family, y, options, message):
    with pytest.raises(ValueError, match=message):
        jaxpic.pic(X, y, family=family, **options)


def test_a_run_of_hours_says_so_at_its_start():
    wide = np.random.default_rng(0).normal(size=(n, 30_000))
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(UserWarning, match=r'hours or more. statistic="score"'),
    ):
        jaxpic.pic(wide, Y["cox"], family="cox", n_permutations=10**5)
