"""Labels, categories and masks mean the same in any container, and names may be any hashable."""

import datetime
import enum
import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import jaxpic
from tests.support import regression

X, y = regression()
CODES = np.digitize(y, [-0.7, 0.7])
ILL = y > 0
LEVELS = ["low", "middle", "high"]
Grade = enum.Enum("Grade", ["a", "b", "c"])


def categoricals(codes, levels):
    """One ordered categorical, in every container."""
    values = pd.Categorical.from_codes(codes, levels, ordered=True)
    arrow = pa.array(values)
    yield from (values, pd.Series(values), pd.CategoricalIndex(values), pd.DataFrame({"y": values}))
    yield from (arrow, pa.chunked_array([arrow[:9], arrow[9:]]), pa.table({"y": arrow}))
    yield pd.Series(arrow, dtype=pd.ArrowDtype(arrow.type))
    if isinstance(levels[0], str):
        yield pl.Series(list(values), dtype=pl.Enum(levels))


def least_squares(*columns):
    return sm.OLS(y, sm.add_constant(1.0 * np.column_stack(columns))).fit().params


def test_a_factor_has_its_declared_order_in_every_container():
    frame = pd.DataFrame({"site": pd.Categorical.from_codes(CODES, LEVELS), "z": X[:, 0]})
    table = pa.Table.from_pandas(frame)
    for data in (
        frame,
        pd.read_parquet(io.BytesIO(frame.to_parquet()), dtype_backend="pyarrow"),
        table,
        table.to_batches()[0],
        pl.from_pandas(frame).with_columns(pl.col("site").cast(pl.String).cast(pl.Enum(LEVELS))),
    ):
        result = jaxpic.sis(data, y, size=2)
        assert result.coef_names == ["site[middle]", "site[high]", "z"]
        assert_allclose(result.coef, least_squares(CODES == 1, CODES == 2, X[:, 0])[1:])
        assert_allclose(result.predict(data), result.predict(frame))


def test_categorical_numbers_are_classes_in_every_container():
    for labels in categoricals(CODES, [10, 20, 30]):
        assert jaxpic.cart(X, labels, prune=None, max_depth=1).classes == (10, 20, 30)
        with pytest.raises(TypeError, match="y is categorical"):
            jaxpic.sis(X, labels)


def test_a_declared_order_that_disagrees_with_the_event_is_pointed_out():
    slope = sm.Logit(ILL, sm.add_constant(X[:, 0])).fit(disp=0).params[1]
    options = {"family": "binomial", "stop": 1}
    for labels in categoricals(1 * ILL, ["control", "case"]):
        with pytest.warns(UserWarning, match='Pass event="case" or event="control"'):
            assert_allclose(jaxpic.forward(X, labels, **options).coef[0], -slope)
        with warnings.catch_warnings(action="error"):
            result = jaxpic.forward(X, labels, event="case", **options)
        assert_allclose(result.coef[0], slope)
    assert result.classes == ("control", "case")
    assert "The event is 'case', against 'control'" in result.summary()
    with warnings.catch_warnings(action="error"):
        jaxpic.forward(X, pd.Categorical.from_codes(1 * ILL, ["no", "yes"]), **options)


@pytest.mark.parametrize(
    ("labels", "event"), [(~ILL, False), (1 - ILL, 0), (2.0 - ILL, "1"), (2 - ILL, 1.0)]
)
def test_any_label_can_be_the_event(labels, event):
    result = jaxpic.forward(X, labels, family="binomial", event=event, stop=1)
    assert_allclose(result.coef, jaxpic.forward(X, ILL, family="binomial", stop=1).coef)


@pytest.mark.parametrize("method", [jaxpic.pic, jaxpic.forward, jaxpic.fsr, jaxpic.compare])
def test_an_event_that_cannot_be_honoured_is_refused(method):
    with pytest.raises(ValueError, match="event is 'sick', and y has the labels False and True"):
        method(X, ILL, family="binomial", event="sick")
    with pytest.raises(ValueError, match="event names one of two labels"):
        method(X, 1 * ILL, event=1)


def test_a_masked_value_is_missing_in_every_container():
    masked = np.ma.masked_array(X, np.arange(X.size).reshape(X.shape) == 5 * 12)
    fields = np.ma.masked_array(np.rec.fromarrays(X.T))
    fields["f0"][5] = np.ma.masked

    class Variable:
        def __array__(self, dtype=None, copy=None):
            return masked

    expected = jaxpic.sis(np.delete(X, 5, 0), np.delete(y, 5), size=3).coef
    for data in masked, list(masked), fields, Variable():
        assert_allclose(jaxpic.sis(data, y, size=3, missing="drop").coef, expected)
    gap = np.arange(60) == 5
    for response in (
        np.ma.masked_array(y, gap),
        list(np.ma.masked_array(y, gap)),
        pa.array(y, mask=gap),
        pd.arrays.FloatingArray(y, gap),
    ):
        assert_allclose(jaxpic.sis(X, response, size=3, missing="drop").coef, expected)


@pytest.mark.parametrize(
    "names",
    [
        range(400, 412),
        np.arange(400, 412) / 2,
        pd.MultiIndex.from_product([["u", "v"], range(6)]),
        pd.date_range("2020", periods=12),
        [None, frozenset("a"), Grade.a, b"raw", *"abcdefgh"],
    ],
    ids=["integers", "floats", "tuples", "dates", "mixed"],
)
def test_any_hashable_names_a_column(names):
    frame = pd.DataFrame(X, columns=names)
    first, second, last = frame.columns[1], frame.columns[2], frame.columns[3]
    expected = jaxpic.sis(X, y, size=1, keep=[1, 2])
    result = jaxpic.sis(frame, y, size=1, keep=[first, second])
    assert_allclose(result.predict(frame.iloc[:, ::-1]), expected.predict(X))
    assert jaxpic.sis(frame, y, size=1, keep=last).mask[3]
    named = jaxpic.sis(frame, last, size=2)
    assert_allclose(named.coef, jaxpic.sis(np.delete(X, 3, 1), X[:, 3], size=2).coef)


@pytest.mark.parametrize(
    "labels",
    [list(Grade), [("a", 1), ("a", 2), ("b", 1)], [pd.Interval(k, k + 1) for k in range(3)]],
    ids=["enum", "tuples", "intervals"],
)
def test_any_hashable_is_a_label(labels):
    column = [labels[code] for code in CODES]
    result = jaxpic.sis(pd.DataFrame({"grade": column}), y)
    assert_allclose(result.coef, least_squares(CODES == 1, CODES == 2)[1:])
    assert jaxpic.cart(X, column, prune=None, max_depth=1).classes == tuple(map(str, labels))
    grouped = jaxpic.sis(X, y, size=1, groups=[labels[j // 4] for j in range(12)])
    assert_array_equal(grouped.selected, [0, 1, 2, 3])


def test_dates_can_label_blocks():
    days = np.datetime64("2024-01-01") + CODES
    expected = jaxpic.pic(X, y, blocks=CODES, n_permutations=99).stops
    for blocks in days, pd.Series(days), days.astype(datetime.date):
        assert_array_equal(jaxpic.pic(X, y, blocks=blocks, n_permutations=99).stops, expected)


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table])
def test_y_may_name_a_column(library):
    table = library({"a": X[:, 0], "grade": np.array(LEVELS)[CODES], "y": y, "b": X[:, 1]})
    result = jaxpic.sis(table, "y")
    assert result.coef_names == ["a", "grade[low]", "grade[middle]", "b"]
    assert_allclose(result.coef, least_squares(X[:, 0], CODES == 0, CODES == 1, X[:, 1])[1:])
    assert np.isfinite(result.predict(table)).all()
    assert jaxpic.cart(table, "grade", prune=None, max_depth=1).nodes[0].name == "y"
    with pytest.raises(ValueError, match=r"y names 'grades'.* Did you mean 'grade'"):
        jaxpic.sis(table, "grades")


@pytest.mark.parametrize("name", ["Unnamed: 0", "id"])
def test_a_counter_of_sorted_rows_is_not_selected(name):
    order = np.argsort(y)
    frame = pd.DataFrame({name: np.arange(60.0), "a": X[order, 0]})
    with pytest.warns(UserWarning, match="numbers the rows"):
        result = jaxpic.sis(frame, y[order])
    assert (result.names, result.excluded) == (["a"], {name: "a counter of the rows"})
    assert_array_equal(frame[name], np.arange(60))
    assert jaxpic.sis(frame, y[order], keep=name).coef[0] > 0


def test_a_declared_level_without_rows_gets_the_average_or_the_larger_branch(tmp_path):
    frame = pd.DataFrame({"site": pd.Categorical.from_codes(CODES, [*LEVELS, "rare"])})
    jaxpic.sis(frame, y).save(tmp_path / "linear.json")
    linear, tree = (
        jaxpic.load(tmp_path / "linear.json"),
        jaxpic.cart(frame, y, prune=None, max_depth=1),
    )
    larger = max(tree.nodes[1:], key=lambda node: node.n).value
    for result, expected in (linear, y.mean()), (tree, larger):
        with pytest.warns(UserWarning, match="no row with 'rare' in column 'site'"):
            assert_allclose(result.predict(pd.DataFrame({"site": ["rare"]})), expected)
        with pytest.warns(UserWarning, match="no row with 'other' in column 'site'"):
            assert_allclose(result.predict(pd.DataFrame({"site": ["other"]})), expected)
    mirrored = jaxpic.cart(
        frame.assign(site=frame["site"].cat.reorder_categories(["rare", *LEVELS[::-1]])),
        y,
        prune=None,
        max_depth=1,
    )
    with pytest.warns(UserWarning, match="larger branch"):
        assert_allclose(mirrored.predict(pd.DataFrame({"site": ["rare"]})), larger)


def test_dates_as_numbers_are_pointed_out_and_a_lone_counter_is_a_predictor():
    with pytest.warns(UserWarning, match="'visit' looks like dates, such as 20240128"):
        jaxpic.sis(pd.DataFrame({"visit": 20240101 + np.arange(60) % 28, "a": X[:, 0]}), y)
    assert jaxpic.sis(pd.DataFrame({"X": np.arange(1, 61)}), np.sort(y)).names == ["X"]
