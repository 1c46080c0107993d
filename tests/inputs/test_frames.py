"""Data frames: names, types, factors and missing values."""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

import jaxpic
from tests.support import survey

TABLE, y = survey()
FRAME = pd.DataFrame(TABLE)
pic = partial(jaxpic.pic, n_permutations=99)


@pytest.fixture(scope="module")
def result():
    return pic(FRAME, y)


def test_a_factor_is_one_term_with_statsmodels_coefficients(result):
    fit = smf.ols("y ~ age + site", FRAME.assign(y=y)).fit()
    assert (sorted(result.names), result.size) == (["age", "site"], 2)
    assert result.mask.tolist() == [True, True, False, False, False]
    expected = fit.params.rename(lambda name: name.replace("T.", ""))
    assert_allclose(result.coef, expected.reindex(result.coef_names, fill_value=0))
    assert_allclose(result.predict(FRAME), fit.fittedvalues)
    assert "site[north]" in result.summary()
    assert "compared with site[east]" in result.summary()


FORMS = {
    "nullable": FRAME.convert_dtypes(),
    "arrow": FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "objects": FRAME.astype(object),
    "categorical": FRAME.astype({"site": "category"}),
    "polars": pl.DataFrame(TABLE),
    "polars categorical": pl.DataFrame(TABLE).cast({"site": pl.Categorical}),
    "object array": FRAME.to_numpy(),
    "lists": FRAME.to_numpy().tolist(),
    "records": FRAME.to_records(index=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_gives_one_answer(result, form):
    other = pic(FORMS[form], pl.Series(y) if "polars" in form else pd.DataFrame({"y": y}))
    assert_array_equal(other.stops, result.stops)
    assert_allclose(other.coef, result.coef)
    assert_allclose(result.predict(FORMS[form]), result.predict(FRAME))


def test_dummies_with_groups_give_that_answer_too(result):
    dummies = pd.get_dummies(FRAME, drop_first=True)
    groups = [name.split("_")[0] for name in dummies]
    grouped = pic(dummies.to_numpy(float), y, groups=groups)
    assert_array_equal(grouped.stops, result.stops)
    assert (grouped.size, len(grouped.selected)) == (2, 4)
    assert "site" in grouped.to_frame()["variable"].tolist()


def test_declared_levels_set_the_reference():
    levels = ["west", "unused", "north", "east", "south"]
    for frame in (
        FRAME.assign(site=pd.Categorical(FRAME["site"], levels)),
        pl.DataFrame(TABLE).cast({"site": pl.Enum(levels)}),
    ):
        assert pic(frame, y).coef_names[1:4] == ["site[north]", "site[east]", "site[south]"]


def test_names_flow_to_keep_and_to_predict(result):
    kept = pic(FRAME, y, keep="diet")
    assert kept.mask[4]
    assert "Kept in the model: diet[meat]" in kept.summary()
    assert_array_equal(result.predict(FRAME[["site", "age"]]), result.predict(FRAME))
    with pytest.raises(ValueError, match=r"no column 'age'.*Did you mean 'Age'"):
        result.predict(FRAME.rename(columns={"age": "Age"}))
    with pytest.warns(UserWarning, match="no row with 'nort' in column 'site'.*mean 'north'"):
        result.predict(FRAME.assign(site="nort"))
    with pytest.raises(TypeError, match="'age' holds text"):
        result.predict(FRAME.assign(age="old"))


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME.rename(columns={"diet": "age"}), "2 columns named 'age'"),
        (FRAME.assign(day=pd.date_range("2020", periods=120)), "'day' holds dates"),
        (FRAME.assign(day=pd.date_range("2020", periods=120).date), "'day' holds dates"),
        (
            FRAME.assign(day=["2020-01-31", "2020-02-01"] * 60),
            "'day' is text that looks like dates",
        ),
        (FRAME.assign(dose=["1.5", "2", "n.a."] * 40), "looks like numbers.*row 2 has 'n.a.'"),
        (pl.DataFrame(TABLE).with_columns(dose=pl.lit("1,5")), "'dose' is text that looks like"),
        (FRAME.assign(tags=[[1]] * 120), "'tags' holds list objects"),
        (pl.LazyFrame(TABLE), "collect"),
        (FRAME.set_axis(range(120, 0, -1)), "indexes of X and y differ"),
        (FRAME.assign(diet=[None, "a", "b"] * 40), "40 missing values, the first in column 'diet'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_doubtful_frame_gets_a_clear_error(frame, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pic(frame, pd.Series(y))


def test_an_identifier_is_pointed_out(result):
    with pytest.warns(UserWarning, match="'id' is different in nearly every row") as caught:
        other = pic(FRAME.assign(id=[f"p{i}" for i in range(120)]), y)
    assert caught[0].filename == __file__
    assert other.excluded == {"id": "different in nearly every row"}
    assert_array_equal(other.stops, result.stops)


def holed():
    frame = FRAME.convert_dtypes()
    frame.loc[3, "age"] = frame.loc[[5, 6], "site"] = frame.loc[6, "smoker"] = None
    frame.loc[7, "visits"] = None
    return frame, np.where(np.arange(120) == 9, np.nan, y)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
def test_drop_equals_dropping_by_hand(convert):
    frame, response = holed()
    result = pic(convert(frame), response, missing="drop")
    rows = np.delete(np.arange(120), [3, 5, 6, 7, 9])
    assert_array_equal(result.coef, pic(FRAME.iloc[rows], y[rows]).coef)
    assert "Dropped 5 rows with missing values" in result.summary()
    with pytest.warns(UserWarning, match="no prediction for 3 rows"):
        assert np.flatnonzero(np.isnan(result.predict(convert(frame)))).tolist() == [3, 5, 6]


def test_mean_equals_filling_by_hand():
    frame, response = holed()
    result = pic(frame, response, missing="mean")
    design = pd.get_dummies(frame[["age", "site"]], drop_first=True).astype(float)
    design.iloc[[5, 6], 1:] = np.nan
    design = design.fillna(design.drop(9).mean()).assign(one=1.0)
    coef = np.linalg.lstsq(design.drop(9), np.delete(y, 9))[0]
    assert_allclose(result.predict(frame), design @ coef)
    assert "Dropped 1 row with missing values.\nUsed the mean for 5 missing" in result.summary()
    assert frame.equals(holed()[0])


def test_a_level_that_went_with_dropped_rows_is_unseen():
    frame = FRAME.assign(site=["alone", *FRAME["site"][1:]])
    result = pic(frame, np.where(np.arange(120) == 0, np.nan, y), missing="drop")
    assert "compared with site[east]" in result.summary()
    with pytest.warns(UserWarning, match="no row with 'alone'"):
        result.predict(frame)
    frame.loc[0, "age"] = np.nan
    with pytest.warns(UserWarning, match="no prediction for 1 row"):
        assert np.isnan(result.predict(frame)).sum() == 1


def test_ambiguous_references_to_columns_are_refused():
    with pytest.raises(ValueError, match="not in X's order"):
        pic(FRAME, y, groups=pd.Series(range(5), FRAME.columns[::-1]))
    with pytest.raises(ValueError, match="position of one column and the name of another"):
        pic(FRAME.set_axis(range(1, 6), axis=1), y, keep=[1])


def test_one_bad_cell_in_the_response_is_named():
    with pytest.raises(TypeError, match="row 119 has 'low'"):
        pic(FRAME, [*map(str, y[1:]), "low"])


def test_an_empty_column_is_named():
    frame = FRAME.assign(visits=np.nan)
    assert pic(frame, y, missing="mean").excluded == {"visits": "missing in every row"}
    with pytest.raises(ValueError, match="'visits' is missing in every row"):
        pic(frame, y, missing="drop")


def test_rows_of_weight_zero_are_left_out():
    weights = np.where(np.arange(120) < 5, 0, 1 + FRAME["visits"])
    result = pic(FRAME, y, weights=weights)
    assert_array_equal(result.stops, pic(FRAME[5:], y[5:], weights=weights[5:]).stops)
    assert "Dropped 5 rows of weight zero" in result.summary()


def test_a_categorical_response_needs_the_binomial_family():
    with pytest.raises(TypeError, match='family="binomial"'):
        pic(FRAME, pd.Series(y > 5).astype("category"))
