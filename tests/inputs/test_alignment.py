"""Who is who: values per row beside an X that names its samples."""

import bed_reader
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxpic
from jaxpic.core.families import as_model
from jaxpic.inputs.auto_family import choose_family
from jaxpic.inputs.checked import check_inputs
from jaxpic.sklearn import PICRegressor

N = 60
rng = np.random.default_rng(0)
G = rng.binomial(2, 0.4, (N, 6)).astype(float)
AGE = rng.normal(size=N)
Y = 2 * G[:, 2] + AGE + rng.normal(size=N) / 2
IDS = [f"s{i:02}" for i in range(N)]
FIDS = [f"f{i // 2}" for i in range(N)]
ORDER = rng.permutation(N)
OTHER_ORDER = rng.permutation(N)
PEOPLE = pd.DataFrame({"y": Y, "age": AGE, "weight": 1 + np.arange(N) % 3}, IDS)
SHUFFLED = PEOPLE.iloc[ORDER]
MATCHED = "Matched 60 samples of y to cohort.fam by identifier."


@pytest.fixture
def write(tmp_path):
    def write(iids=IDS):
        bed_reader.to_bed(tmp_path / "cohort.bed", G, {"iid": iids, "fid": FIDS})
        return tmp_path / "cohort.bed"

    return write


def check(X, y, family="gaussian", **options):
    return check_inputs(as_model(family, False, False), X, y, **options)


def with_ids(iid, fid=None):
    families = {fid: np.array(FIDS)[ORDER]} if fid else {}
    return {**families, iid: np.array(IDS)[ORDER], "y": Y[ORDER]}


RESPONSES = {
    "series": SHUFFLED["y"],
    "frame": SHUFFLED[["y"]],
    "named levels": pd.DataFrame(with_ids("IID", "FID")).set_index(["IID", "FID"])["y"],
    "unnamed levels": pd.Series(Y, [FIDS, IDS]).iloc[ORDER],
    "xarray": xr.DataArray(Y[ORDER], {"sample": SHUFFLED.index.tolist()}),
    "PLINK's columns": pd.DataFrame(with_ids("IID", "#FID")),
    "polars column": pl.DataFrame(with_ids("donor")),
    "Arrow column": pa.table(with_ids("sample_id")),
}


@pytest.mark.parametrize("kind", RESPONSES)
def test_y_is_put_in_the_order_of_the_file(kind, write):
    inputs = check(write(), RESPONSES[kind])
    assert_array_equal(inputs.observed.y, Y)
    assert inputs.design.notes == (MATCHED,)
    assert choose_family(RESPONSES[kind])[0] == "gaussian"


def test_a_reader_of_a_url_names_its_samples(write):
    with bed_reader.open_bed(write().as_uri()) as bed:
        assert_array_equal(check(bed, SHUFFLED["y"]).observed.y, Y)


def test_a_dict_may_hold_the_ids(write):
    covariates = {"IID": SHUFFLED.index.tolist(), "age": AGE[ORDER]}
    design = check(write(), PEOPLE["y"], covariates=covariates).design
    assert_array_equal(design.matrix, AGE[:, None])


@pytest.mark.parametrize("as_dict", [False, True])
def test_each_argument_is_matched_by_its_own_index(as_dict, write):
    other = PEOPLE.iloc[OTHER_ORDER]
    inputs = check(
        write(),
        SHUFFLED["y"],
        covariates={"age": other["age"]} if as_dict else other[["age"]],
        weights=other["weight"],
        offset=SHUFFLED["age"],
        blocks=other["weight"].astype("category"),
        clusters=pd.Series(np.arange(N) // 2, IDS)[::-1],
    )
    assert_array_equal(inputs.design.matrix[:, 0], AGE)
    assert_array_equal(inputs.observed.weights, PEOPLE["weight"])
    assert_array_equal(inputs.observed.offset, AGE)
    assert_array_equal(inputs.observed.strata, np.arange(N) % 3)
    assert_array_equal(inputs.observed.clusters, np.arange(N) // 2)


def test_survival_times_and_events_are_matched(write):
    survival = pd.DataFrame({"time": np.exp(Y), "died": AGE > 0}, IDS)
    parts = survival["time"].iloc[ORDER], survival["died"].iloc[OTHER_ORDER]
    for y in parts, survival.iloc[ORDER]:
        assert_array_equal(check(write(), y, "cox").observed.y, survival.to_numpy(float))


def test_samples_that_y_lacks_are_left_out_and_counted(write):
    y = pd.concat([PEOPLE["y"].iloc[:9:-1], pd.Series({"stranger": np.nan})])
    inputs = check(write(), y, covariates=PEOPLE[["age"]].iloc[5:])
    assert_array_equal(inputs.design.rows, np.arange(10, N))
    assert_array_equal(inputs.observed.y, Y[10:])
    assert "Matched 50 samples, of 60 in cohort.fam and 51 in y" in inputs.design.notes[0]


def test_a_sample_that_the_covariates_lack_is_a_missing_value(write):
    covariates = PEOPLE[["age"]].drop("s07")
    with pytest.raises(ValueError, match=r"covariates lacks 1 sample of cohort.fam, such as 's07'"):
        check(write(), PEOPLE["y"], covariates=covariates)
    inputs = check(write(), PEOPLE["y"], covariates=covariates, missing="drop")
    assert_array_equal(inputs.observed.y, np.delete(Y, 7))


@pytest.mark.parametrize("y", [Y, pd.Series(Y), pd.Series(Y, 2 * ORDER), pl.Series(Y)])
def test_rows_that_nothing_identifies_are_paired_by_position(y, write):
    inputs = check(write(), y)
    assert_array_equal(inputs.observed.y, Y)
    assert inputs.design.notes == ("Paired the 60 rows of y with those of cohort.fam by position.",)


def test_numbers_as_ids_are_matched_unless_they_may_be_row_numbers(write):
    path = write([str(i + 1) for i in range(N)])
    assert_array_equal(check(path, pd.Series(Y)).observed.y, Y)
    y = pd.Series(Y[ORDER], ORDER + 1)
    assert_array_equal(check(path, y).observed.y, Y)
    assert len(check(path, y[5:].rename_axis("IID")).observed.y) == N - 5
    with pytest.raises(ValueError, match="may hold row numbers or the IDs"):
        check(path, pd.Series(Y[ORDER], ORDER))


def test_ids_that_lost_their_zeros_are_refused(write):
    with pytest.raises(ValueError, match=r"such as '9000', is in cohort.fam.*009000"):
        check(write([f"00{9000 + i}" for i in range(N)]), pd.Series(Y, 9000 + np.arange(N)))


def test_an_array_beside_a_reordered_frame_is_refused(write):
    with pytest.raises(ValueError, match="nothing says which order y is in"):
        check(write(), Y[ORDER], covariates=SHUFFLED[["age"]])
    assert_array_equal(check(write(), Y, covariates=PEOPLE[["age"]]).observed.y, Y)


def test_an_xarray_names_its_samples_and_its_columns():
    names = [f"rs{j}" for j in range(6)]
    for variants in {"variant": names}, {"variant_id": ("variant", names)}:
        X = xr.DataArray(G, {"sample": IDS, **variants}, ("sample", "variant"))
        inputs = check(X, SHUFFLED["y"])
        assert inputs.design.schema.names == tuple(names)
        assert_array_equal(inputs.design.read(np.arange(6)), G.T)
        assert_array_equal(inputs.observed.y, Y)
    inputs = check(xr.Dataset.from_dataframe(PEOPLE), "y")
    assert inputs.design.schema.names == ("age", "weight")


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (jaxpic.discover, {"n_permutations": 99, "weights": "estimated"}),
        (jaxpic.infer, {"method": jaxpic.sis, "size": 1}),
        (jaxpic.cart, {"prune": None, "max_depth": 1}),
    ],
)
def test_a_method_gives_the_result_of_the_ordered_data_and_says_so(method, options, write):
    result = method(write(), SHUFFLED["y"], **options)
    assert_allclose(result.predict(write()), method(write(), Y, **options).predict(write()))
    assert result.summary().count(MATCHED) == 1


def test_a_scan_matches_its_responses(write):
    result = jaxpic.scan(write(), SHUFFLED[["y"]].drop("s00"), n_permutations=99)
    expected = jaxpic.scan(G[1:], Y[1:], n_permutations=99)
    assert_allclose(result["y"].coef, expected[0].coef, rtol=1e-4)
    assert result.summary().count("Matched 59 samples") == 1


def test_predictions_and_scores_match_their_rows(write):
    result = jaxpic.sis(write(), Y, size=1, covariates=PEOPLE[["age"]])
    expected = np.column_stack([G, AGE]) @ result.coef + result.intercept
    assert_allclose(result.predict(write(), covariates=SHUFFLED[["age"]]), expected, atol=1e-6)
    with pytest.raises(ValueError, match="covariates lacks 1 sample"):
        result.predict(write(), covariates=SHUFFLED[["age"]][1:])
    model = PICRegressor(n_permutations=99).fit(write(), SHUFFLED["y"])
    residuals = (Y - model.predict(write()))[1:]
    score = model.score(write(), SHUFFLED["y"].drop("s00"))
    assert_allclose(score, 1 - np.mean(residuals**2) / np.var(Y[1:]))
