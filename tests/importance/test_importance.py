"""`importance`, held to what theory gives for linear models, and to a literal test."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import special
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.svm import LinearSVC

import jaxpic
from jaxpic.methods.importance import conditional, models
from jaxpic.methods.importance.function import step_down

COVARIANCE = 0.8 ** np.abs(np.subtract.outer(np.arange(6), np.arange(6)))
TRUTH = np.array([1.5, 0, 0, 1, 0, 0])
FITTED = np.array([1.2, 0.3, 0.1, 0.9, 0, 0])


def sample(n=600, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 6)) @ np.linalg.cholesky(COVARIANCE).T
    return X, X @ TRUTH + rng.normal(size=n), rng


X, y, _ = sample()


def test_the_rises_are_those_of_theory():
    """Redrawing x with the conditional variance v raises the squared error by 2 v b b'."""
    result = jaxpic.importance(lambda X: X @ FITTED, *sample(20_000)[:2])
    expected = 2 * TRUTH * FITTED / np.linalg.inv(COVARIANCE).diagonal()
    assert np.all(np.abs(result.importances - expected) <= 3 * result.standard_errors + 1e-12)
    assert result.selected.tolist() == [0, 3]
    assert result.pvalues[4:].tolist() == [1, 1]


@pytest.mark.parametrize("in_batch", [2**21, 600 * 6 * 5, 1])
def test_a_jax_function_in_any_batches_gives_what_a_python_one_does(in_batch, monkeypatch):
    monkeypatch.setattr(models, "_IN_BATCH", in_batch)
    traced = []

    def network(X):
        traced.append(isinstance(X, jax.core.Tracer))
        return jnp.tanh(X.at[:, 5].set(0) / 9) @ FITTED[:, None] * 9

    groups = [None, "a", "a", None, "a", None]
    ours = jaxpic.importance(network, X, y, groups=groups)
    theirs = jaxpic.importance(lambda X: np.tanh(X / 9) @ FITTED * 9, X, y, groups=groups)
    assert_allclose(ours.importances, theirs.importances, atol=1e-5)
    assert sum(traced) == 2 + {2**21: 1, 1: 16}.get(in_batch, 4)


def test_retrained_weights_are_not_stale():
    weights = {"w": jnp.array(TRUTH)}

    def predict(X):
        return jnp.dot(X, weights["w"])

    assert jaxpic.importance(predict, pd.DataFrame(X), y).selected.tolist() == [0, 3]
    weights["w"] = weights["w"].at[0].set(0)
    assert jaxpic.importance(predict, X, y).selected.tolist() == [3]


def test_the_predictions_of_the_inputs_are_those_of_ridge_and_of_least_squares():
    Z = X - X.mean(axis=0)
    inputs = [np.array([0]), np.array([1, 2]), np.array([3]), np.array([4]), np.array([5])]
    found = conditional._ridges(Z.T @ Z / 600, Z, inputs)[3]
    for own in inputs:
        rest = np.delete(Z, own, axis=1)
        theirs = Ridge(0.1 * 600).fit(rest, Z[:, own]).predict(rest)
        assert_allclose(found[:, own], theirs.reshape(600, -1), atol=1e-10)
    slopes = conditional._forward_slopes(Z.T @ Z, 600, np.arange(6), 6)
    assert_allclose(slopes[[1, 3], 2], np.linalg.lstsq(Z[:, [1, 3]], Z[:, 2])[0])
    assert np.count_nonzero(slopes) == 10


def test_the_pvalues_are_those_of_all_the_flips():
    sums = np.random.default_rng(0).normal([[1.2], [0], [0.7], [-1]], size=(4, 10))
    signs = 1 - 2 * (np.arange(1024)[:, None] >> np.arange(10) & 1)
    fakes = signs @ sums.T / np.linalg.norm(sums, axis=1)
    scores = fakes[0]
    raw = [np.mean(fakes[:, scores <= score].max(axis=1) >= score) for score in scores]
    expected = [max(np.array(raw)[scores >= score]) for score in scores]
    assert_allclose(step_down(sums, 100_000, np.random.default_rng(0)), expected, atol=0.005)


def test_two_copies_are_needed_only_together():
    twice = np.column_stack([X[:, 0], X[:, 0] + 0.01 * X[:, 5], X[:, 3]])
    slopes = [0.75, 0.75, 1]
    assert jaxpic.importance(lambda X: X @ slopes, twice, y).selected.tolist() == [2]
    result = jaxpic.importance(lambda X: X @ slopes, twice, y, groups=["both", "both", None])
    assert result.selected.tolist() == [0, 1, 2]
    assert result.to_frame()["variable"].tolist() == ["both", "x2"]


def table(n=800):
    Z, _, rng = sample(n)
    frame = pd.DataFrame({"dose": Z[:, 0], "visits": np.rint(8 * Z[:, 1] + 30).astype(int)})
    frame["site"] = pd.cut(Z[:, 4], [-9, -0.5, 0.5, 9], labels=[*"bca"])
    frame["smoker"] = Z[:, 5] > 0.3
    return frame, (Z[:, 0] + 2 * (frame["site"] == "c") + rng.normal(size=n)).to_numpy()


def test_a_pipeline_gets_frames_with_the_types_and_levels_that_it_knows():
    frame, target = table()
    encoder = make_column_transformer((OneHotEncoder(), ["site"]), remainder="passthrough")
    model = make_pipeline(encoder, LinearRegression()).fit(frame[:100], target[:100])
    expected = jaxpic.importance(model, frame[100:], target[100:])
    assert expected.names == ["site", "dose"]

    def predict(rows):
        assert rows.dtypes.equals(frame.dtypes)
        return model.predict(rows)

    by_name = jaxpic.importance(predict, frame.assign(y=target)[100:], "y")
    assert_allclose(by_name.importances, expected.importances, atol=1e-12)
    ours = jaxpic.discover(frame[:200], target[:200])
    rows = pl.DataFrame(frame[200:].astype({"site": str}).to_dict("list"))
    assert jaxpic.importance(ours, rows, target[200:]).names == ["site", "dose"]


def test_missing_values_reach_a_model_that_takes_them():
    gapped = np.where(np.random.default_rng(0).random(X.shape) < 0.03, np.nan, X)
    assert jaxpic.importance(lambda X: np.nan_to_num(X) @ TRUTH, gapped, y).names == ["x0", "x3"]


def test_classes_come_as_chances_logits_or_labels():
    labels = np.where(y > 0, "sick", "well")
    seen, target, _ = sample(seed=1)
    fitted = LogisticRegression().fit(seen, np.where(target > 0, "sick", "well"))
    expected = jaxpic.importance(fitted, X, labels)
    assert expected.names == ["x0", "x3"]
    for predict in [
        fitted.decision_function,
        lambda X: special.expit(fitted.decision_function(X)),
        lambda X: 3 + fitted.predict_log_proba(X),
    ]:
        assert_allclose(jaxpic.importance(predict, X, labels).importances, expected.importances)
    assert "error rate" in jaxpic.importance(fitted.predict, X, labels).summary()
    assert "x0" in jaxpic.importance(LinearSVC().fit(X, labels), X, labels).names
    grades = np.digitize(y, [-1, 1])
    three = LogisticRegression().fit(seen, np.digitize(target, [-1, 1]))
    assert jaxpic.importance(three, X, grades, loss="squared").names == ["x0", "x3"]


def test_a_loss_may_be_ones_own():
    own = jaxpic.importance(lambda X: X @ FITTED, X, y, loss=lambda y, p: np.abs(y - p))
    named = jaxpic.importance(lambda X: X @ FITTED, X, y, loss="absolute")
    assert_allclose(own.importances, named.importances)


def test_rows_that_repeat_within_a_cluster_add_no_certainty():
    rows = np.arange(600) // 10
    frame = pd.DataFrame(X[rows]).assign(person=rows)
    clustered = jaxpic.importance(lambda X: X @ FITTED, frame, y[rows], clusters="person")
    naive = jaxpic.importance(lambda X: X @ FITTED, X[rows], y[rows])
    assert clustered.standard_errors[0] > 2 * naive.standard_errors[0]


@pytest.mark.parametrize(
    ("predict", "options", "message"),
    [
        (lambda X: X[:5, 0], {}, r"predict returned shape \(5,\) for 600 rows"),
        (lambda X: jnp.sum(X), {}, r"predict returned shape \(\)"),
        (lambda X: X[:, :3], {}, r"predict returned shape \(600, 3\), and y holds numbers"),
        (lambda X: np.where(np.arange(600) == 7, np.nan, 0), {}, "NaN in row 7 of X as it is"),
        (lambda Z: jnp.where(Z[:, 2] == X[:, 2], 1, np.nan), {}, "NaN .* with 'x2' redrawn"),
        (lambda X: X[:, 0], {"loss": lambda y, p: np.mean(y - p)}, "each row's loss"),
        (lambda X: X[:, 0], {"loss": "mse"}, "loss must be"),
        (X, {}, "function of X or a fitted estimator"),
    ],
)
def test_a_bad_model_is_refused_by_name(predict, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxpic.importance(predict, X, y, **options)


def test_the_result_says_its_condition_and_is_saved_and_drawn(tmp_path):
    frame = pd.DataFrame(X, columns=["<b>$x^$", *"abcde"])
    result = jaxpic.importance(lambda X: X @ FITTED, frame, y)
    assert "must be new to the model" in result.summary()
    assert "<b>" not in result._repr_html_()
    result.save(tmp_path / "r.json")
    assert jaxpic.load(tmp_path / "r.json").summary() == result.summary()
    result.plot().figure.canvas.draw()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["numbers", "0/1 inputs", "classes"])
def test_stand_ins_that_the_model_uses_keep_the_level(kind):
    false = 0
    for seed in range(150):
        Z, target, rng = sample(400, seed)
        if kind == "0/1 inputs":
            Z[:, 1:3] = Z[:, 1:3] > 0.5
        if kind == "classes":
            target = rng.random(400) < special.expit(Z @ TRUTH)
        result = jaxpic.importance(lambda X: X @ FITTED, Z, target, key=seed, n_permutations=199)
        false += not {*result.selected} <= {0, 3}
    assert false <= 14


@pytest.mark.parametrize("state", [0.0, np.nan])
def test_a_zero_or_a_gap_that_another_input_explains_is_needless(state):
    false = 0
    for seed in range(25):
        rng = np.random.default_rng(seed)
        x, hidden, noise = rng.normal(size=(3, 400))
        Z = np.column_stack([x, np.where(x + hidden > 0.7, rng.exponential(size=400), state)])
        false += (
            "x1"
            in jaxpic.importance(lambda Z: 0.8 * Z[:, 0] + 0.6 * (Z[:, 1] > 0), Z, x + noise).names
        )
    assert false <= 4


def test_inputs_and_labels_may_all_be_booleans():
    assert jaxpic.importance(lambda Z: Z[:, 0], X > 0, y > 0).names == ["x0"]


def test_a_counter_of_the_rows_is_not_tested():
    frame = pd.DataFrame({"id": np.arange(600), "a": X[:, 0]})
    with pytest.warns(UserWarning, match="numbers the rows"):
        result = jaxpic.importance(lambda Z: Z["a"] + (Z["id"] - 300) / 400, frame, y)
    assert (result.names, list(result.excluded)) == (["a"], ["id"])


def test_polars_keeps_its_own_kind_of_gap():
    frame = pl.DataFrame({"a": np.where(X[:, 5] > 1.5, np.nan, X[:, 0]), "b": X[:, 3]})
    assert jaxpic.importance(lambda Z: Z.fill_nan(0).to_numpy() @ [1.5, 1], frame, y).names == [
        "a",
        "b",
    ]


def test_a_model_on_another_scale_gets_a_warning():
    with pytest.warns(UserWarning, match="on y's scale"):
        jaxpic.importance(lambda X: X @ FITTED, X, 9 * y + 22)
