"""`curves` and `interactions`, held to splines and products that statsmodels fits."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import interpolate, special

import jaxpic
from jaxpic.cli import main
from jaxpic.methods.discover import shaped
from jaxpic.problem.expansion import Expansion
from jaxpic.problem.options import DataOptions
from jaxpic.problem.prepared import prepare
from jaxpic.sklearn import DiscoverClassifier, DiscoverRegressor

BOTH = {"curves": True, "interactions": True, "n_permutations": 199}


def clinic(n=400, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 4))).add_prefix("noise")
    X["age"] = rng.uniform(20, 80, n)
    X["dose"] = rng.gamma(4, 2, n)
    X["sex"] = rng.choice(["f", "m"], n)
    X["site"] = rng.choice(["a", "b", "c"], n)
    eta = ((X["age"] - 45) / 15) ** 2 + 0.4 * (X["dose"] - 6) * (X["sex"] == "m")
    return X, eta.to_numpy(), rng


X, ETA, _ = clinic()
y = ETA + np.random.default_rng(1).normal(size=400)
RESULT = jaxpic.discover(X, y, **BOTH)


def spline(x, at):
    """A natural cubic spline's basis, by interpolation between Harrell's knots and lines beyond."""
    knots = np.quantile(at, [0.05, 0.275, 0.5, 0.725, 0.95])
    basis = interpolate.CubicSpline(knots, np.eye(5), bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    return basis(inside) + basis(inside, 1) * (x - inside)[:, None]


def literal(table):
    male = (table["sex"] == "m").to_numpy()
    return np.column_stack(
        [spline(table["age"].to_numpy(), X["age"]), table["dose"], male, male * table["dose"]]
    )


def test_signals_are_named_for_what_they_are():
    assert {signal.name for signal in RESULT.signals} == {
        "age (curve)",
        "dose",
        "sex",
        "dose x sex",
    }
    assert sorted(RESULT.names) == ["age", "dose", "sex"]
    assert RESULT.mask.tolist() == [False] * 4 + [True] * 3 + [False]
    assert_allclose(RESULT.inclusion, RESULT.mask, atol=0.02)
    assert len(RESULT.evidence) == len(RESULT.signals[0].log_bayes_factors) == 8
    plain = jaxpic.discover(X, y).variables()
    assert_allclose(RESULT.variables()["pvalue"], plain["pvalue"], rtol=1e-6)


def test_it_predicts_as_the_literal_model_does_also_far_outside_the_data():
    new = clinic(30, seed=5)[0].assign(age=np.linspace(-200, 300, 30))
    theirs = sm.OLS(y, literal(X)).fit()
    assert_allclose(RESULT.predict(new), theirs.predict(literal(new)), rtol=1e-7, atol=1e-7)
    assert_allclose(RESULT.coef[RESULT.coef_names.index("dose x sex[m]")], theirs.params[-1])
    assert_allclose(RESULT.deviance, theirs.ssr)


def test_a_result_is_saved_pickled_and_drawn(tmp_path):
    RESULT.save(tmp_path / "r.json")
    for copy in jaxpic.load(tmp_path / "r.json"), pickle.loads(pickle.dumps(RESULT)):
        assert copy.summary() == RESULT.summary()
        assert_allclose(copy.predict(X), RESULT.predict(X), rtol=1e-13)
    RESULT.plot().figure.canvas.draw()
    figure = RESULT.plot_effects()
    figure.canvas.draw()
    (panel,) = [ax for ax in figure.axes if ax.get_xlabel() == "age"]
    ages, effect = panel.lines[-1].get_data()
    rows = X.iloc[[0] * 102].assign(age=[*ages, X["age"].median()])
    assert_allclose(effect, RESULT.predict(rows)[:-1] - RESULT.predict(rows)[-1], atol=1e-8)
    with pytest.raises(ValueError, match="curves=True"):
        jaxpic.discover(X, y).plot_effects()


def test_a_u_shape_needs_curves_and_a_pure_product_needs_interactions():
    rng = np.random.default_rng(0)
    Z = rng.uniform(-1, 1, (300, 6))
    target = 3 * Z[:, 0] ** 2 + 3 * Z[:, 2] * Z[:, 4] + rng.normal(size=300)
    assert jaxpic.discover(Z, target).size == 0
    assert [s.name for s in jaxpic.discover(Z, target, curves=True).signals] == ["x0 (curve)"]
    found = jaxpic.discover(Z, target, interactions=True)
    assert [s.name for s in found.signals] == ["x2 x x4"]
    assert found.selected.tolist() == [2, 4]
    assert found.variables()["signal"].notna().tolist() == found.mask.tolist()


def test_friedmans_interaction_is_found_though_its_plain_product_explains_nothing():
    rng = np.random.default_rng(0)
    Z = rng.random((500, 12))
    a, b, c, d, e = Z.T[:5]
    mean = 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e
    result = jaxpic.discover(Z, mean + rng.normal(size=500), **BOTH)
    assert sorted(result.selected) == [0, 1, 2, 3, 4]
    assert "x0 x x1" in [signal.name for signal in result.signals]
    assert np.std(result.predict(Z) - mean) < 0.4


def test_beyond_the_limit_only_products_with_signals_and_kept_columns_are_tried(monkeypatch):
    monkeypatch.setattr(shaped, "_FEW_COLUMNS", 0)
    monkeypatch.setattr(shaped, "_MOST_PAIRS", 0)
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(300, 10))
    pairs = [(0, 1), (1, 2), (4, 5), (6, 7)]
    target = 2 * Z[:, 0] + sum(Z[:, a] * Z[:, b] for a, b in pairs) + rng.normal(size=300)
    result = jaxpic.discover(Z, target, interactions=True, keep=[7])
    assert {s.name for s in result.signals} == {"x0", "x0 x x1", "x1 x x2", "x6 x x7"}
    assert sorted(result.selected) == [0, 1, 2, 6]
    assert "All pairs are too many" in result.summary()


def test_any_range_of_the_wider_x_is_read_alike_and_is_clear_of_its_parents():
    inputs = prepare(X, y, DataOptions()).inputs
    pairs = np.array([[4, 5], [5, 6], [5, 7], [6, 7]])
    expansion = Expansion.of(inputs, np.arange(8), pairs, pairs)
    design = expansion.inputs.design
    whole = design.read(np.arange(design.shape[1]))
    for first in range(design.shape[1] - 3):
        assert_allclose(design.read(first + np.arange(4)), whole[first : first + 4], atol=1e-12)
    for j in range(expansion.n_plain, design.shape[1]):
        parents = expansion.shape_at(j)[0].parents
        assert_allclose(np.corrcoef(whole[[j, *parents]])[0, 1:], 0, atol=1e-8)


def test_the_devices_find_the_same_and_hold_no_products(monkeypatch):
    inputs = prepare(np.random.default_rng(0).normal(size=(400, 160)), y, DataOptions())
    columns = np.arange(160)
    pairs = shaped._pairs(columns, columns)
    wide = Expansion.of(inputs.inputs, columns[:0], pairs, pairs[:0]).inputs
    assert type(inputs)(inputs.model, wide, inputs.placement).narrow_blocks.holds == "nothing"
    assert jaxpic.discover(X, y, devices=1, **BOTH).summary() == RESULT.summary()


@pytest.mark.parametrize(
    "family",
    ["binomial", *(pytest.param(f, marks=pytest.mark.slow) for f in ("cox", "multinomial"))],
)
def test_other_families(family):
    table, eta, rng = clinic(700)
    response = {
        "binomial": rng.random(700) < special.expit(eta - 1.5),
        "cox": (rng.exponential(np.exp(-eta / 2)), np.ones(700)),
        "multinomial": np.array([*"abc"])[np.digitize(eta + rng.logistic(size=700), [1, 2.5])],
    }[family]
    for method in jaxpic.discover, jaxpic.infer:
        result = method(table, response, family=family, **BOTH)
        assert "age (curve)" in result.summary()
        assert np.isfinite(result.predict(table)).all()
        result.plot_effects().canvas.draw()


def test_gaps_ties_constants_and_odd_units_do_no_harm():
    table = X.assign(
        age=X["age"] * 1e-9 + 1, dose=X["dose"] * 1e12, same=1.0, few=np.arange(400) % 3
    )
    table = table.assign(rare=np.arange(400) > 393, mostly=np.maximum(X["noise0"], 1.2))
    table.loc[:9, "age"] = np.nan
    result = jaxpic.discover(table, y, missing="mean", alpha=0.01, **BOTH)
    assert {signal.name for signal in result.signals} == {s.name for s in RESULT.signals}
    assert result.excluded == {"same": "constant"}
    assert "Used the mean for 10" in result.summary()
    assert_allclose(np.sum((result.predict(table) - y) ** 2), result.deviance)
    with pytest.raises(ValueError, match="column 'age', row 0"):
        jaxpic.discover(table, y, curves=True)
    with pytest.raises(ValueError, match="curves"):
        jaxpic.discover(X, y, curves=["age"])


def test_infer_has_the_errors_of_the_literal_model():
    result = jaxpic.infer(X, y, **BOTH)
    assert sorted(result.names) == ["age", "dose", "sex"]
    held = result.held_out
    theirs = sm.OLS(y[held], literal(X[held])).fit(cov_type="HC2")
    product = result.coef_names.index("dose x sex[m]")
    assert_allclose(
        [result.coef[product], result.standard_errors[product]], [theirs.params[-1], theirs.bse[-1]]
    )
    assert_allclose(result.predict(X), theirs.predict(literal(X)), atol=1e-7)
    (panel,) = [ax for ax in result.plot_effects().axes if ax.get_xlabel() == "age"]
    ages, effect = panel.lines[-1].get_data()
    ends = literal(X[:2].assign(age=[ages[0], X["age"].median()], dose=0, sex="f"))
    lowest = panel.collections[0].get_paths()[0].vertices[1, 1]
    assert 1.96 < (effect[0] - lowest) / theirs.t_test(ends[0] - ends[1]).sd.item() < 2.1
    assert "P-values for no curvature: age (curve)" in " ".join(result.summary().split())
    assert "dose x sex[m]" in jaxpic.infer(X, y, n_splits=3, **BOTH).summary()


def test_a_mixed_model_and_a_checkpoint_take_them(tmp_path):
    kinship = np.kron(np.eye(100), np.ones((4, 4))) + np.eye(400)
    related = y + np.random.default_rng(2).normal(size=100).repeat(4)
    for method in jaxpic.discover, jaxpic.infer:
        result = method(X, related, kinship=kinship, **BOTH)
        assert "age (curve)" in result.summary()
        assert np.std(result.predict(X) - ETA) < 0.6
    for _ in range(2):
        assert (
            jaxpic.discover(X, y, checkpoint=tmp_path / "c", **BOTH).summary() == RESULT.summary()
        )


def test_the_command_and_the_estimators_take_them(tmp_path, capsys):
    X.assign(y=y).to_csv(tmp_path / "t.csv", index=False)
    flags = f"--target y --curves --interactions --no-cache --effects-plot {tmp_path}/e.png"
    tables = f"--sets {tmp_path}/s.tsv --variants {tmp_path}/v.tsv --locus-plot {tmp_path}/l.png"
    assert main(f"discover {tmp_path}/t.csv {flags} {tables}".split()) == 0
    assert "dose x sex" in capsys.readouterr().out
    assert (tmp_path / "e.png").stat().st_size > 5000
    assert "age (curve)" in (tmp_path / "s.tsv").read_text()
    assert_allclose(DiscoverRegressor(**BOTH).fit(X, y).predict(X), RESULT.predict(X))
    assert DiscoverClassifier(curves=True).fit(X, y > 2).score(X, y > 2) > 0.75


@pytest.mark.slow
def test_the_level_holds_on_noise_and_beside_straight_lines():
    counts = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        Z = rng.normal(size=(200, 8)).cumsum(axis=1)
        noise = rng.normal(size=200) * (0.5 + np.abs(Z[:, 0]))
        lines = jaxpic.discover(Z, Z[:, 1] - 0.3 * Z[:, 6] + noise, **BOTH)
        counts.append(
            [jaxpic.discover(Z, noise, **BOTH).size > 0, any(" " in s.name for s in lines.signals)]
        )
    assert np.all(np.sum(counts, axis=0) <= 10)


def test_a_strong_product_does_not_make_signals_of_its_columns():
    extra = 0
    for seed in range(15):
        Z = np.random.default_rng(seed).normal(size=(300, 4))
        result = jaxpic.discover(Z[:, 1:], Z[:, 1] * Z[:, 2] + 0.3 * Z[:, 0], interactions=True)
        extra += [signal.name for signal in result.signals] != ["x0 x x1"]
    assert extra <= 2
