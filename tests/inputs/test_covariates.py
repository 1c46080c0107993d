"""Covariates beside X, and genotypes that are matched by their place and alleles."""

import inspect
import pickle
from pathlib import Path

import bed_reader
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxpic
from tests.support import genotypes, regression

X, y = regression()
G, TRAIT = genotypes()
VARIANTS = {
    "sid": [f"rs{j}" for j in range(61)],
    "chromosome": ["7"] * 40 + ["X"] * 21,
    "bp_position": 1000 + 10 * np.arange(61),
    "allele_1": ["A"] * 61,
    "allele_2": ["G"] * 61,
}


def bed(path, counts=G, columns=slice(None), **changes):
    properties = {name: np.array(values)[columns] for name, values in (VARIANTS | changes).items()}
    bed_reader.to_bed(path, np.ascontiguousarray(counts[:, columns]), properties)
    return path


def test_whatever_takes_keep_takes_covariates():
    for name in jaxpic.__all__:
        if inspect.isfunction(function := getattr(jaxpic, name)):
            options = inspect.signature(function).parameters
            assert ("keep" in options) == ("covariates" in options), name
            assert ("family" in options) == ("event" in options), name


def test_covariates_may_be_any_table_beside_any_x(tmp_path):
    columns = {"age": X[:, 11], "site": np.resize(["a", "b", "c"], 60)}
    whole = pd.DataFrame(X[:, :4]).add_prefix("x").assign(**columns)
    expected = jaxpic.sis(whole, y, size=1, keep=["x3", "age", "site"], groups=[0, 0, 1, 2, 3, 4])
    np.save(tmp_path / "X.npy", X[:, :4])
    for data in X[:, :4], whole.iloc[:, :4], np.load(tmp_path / "X.npy", mmap_mode="r"):
        for covariates in columns, pd.DataFrame(columns), pl.DataFrame(columns):
            result = jaxpic.sis(
                data, y, size=1, keep=-1, groups=[0, 0, 1, 2], covariates=covariates
            )
            assert result.coef_names == expected.coef_names
            assert_allclose(result.predict(data, covariates=covariates), expected.predict(whole))
    assert jaxpic.sis(X, y, covariates=whole["age"] ** 2).coef_names[-1] == "age"
    with pytest.raises(ValueError, match="any covariates as covariates="):
        result.predict(X[:, :4])
    with pytest.raises(ValueError, match="have 5 and 2 columns"):
        result.predict(X[:, :5], covariates=columns)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (X[1:], "X has 60 rows but covariates has 59"),
        ({"age": y[1:]}, "covariate 'age' has shape"),
        ({"x3": y}, "Both X and covariates have a column 'x3'"),
        (["x1", "xx2"], "covariates names 'xx2'"),
        (pd.DataFrame(X[:, :1])[::-1], "indexes of y and covariates differ"),
    ],
)
def test_bad_covariates_are_named(covariates, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxpic.sis(X, pd.Series(y), covariates=covariates)


def test_the_covariates_of_genotypes_are_not_filled_in_silence(tmp_path):
    age = np.where(np.arange(100) == 7, np.nan, np.arange(100) % 9)
    path = bed(tmp_path / "g.bed")
    with pytest.raises(ValueError, match="1 missing value, the first in column 'age', row 7"):
        jaxpic.sis(path, TRAIT, covariates={"age": age})
    result = jaxpic.sis(path, TRAIT, size=3, covariates={"age": age}, missing="drop")
    rows = np.arange(100) != 7
    expected = jaxpic.sis(G[rows], TRAIT[rows], size=3, covariates=age[rows])
    assert_allclose(result.coef, expected.coef)


@pytest.mark.parametrize("method", ["sis", "cart"])
def test_predictions_do_not_depend_on_how_a_file_lists_its_variants(method, tmp_path):
    options = {"size": 3} if method == "sis" else {"prune": None, "max_depth": 2}
    counts = np.where(np.arange(100)[:, None] == 4, np.nan, G).astype(np.float32)
    fitted = getattr(jaxpic, method)(bed(tmp_path / "fit.bed", counts), TRAIT, **options)
    fitted.save(tmp_path / "result.json")
    expected = fitted.predict(counts)
    swapped = {"allele_1": VARIANTS["allele_2"], "allele_2": VARIANTS["allele_1"]}
    renamed = {"sid": [f"v{j}" for j in range(61)], "chromosome": ["chr7"] * 40 + ["23"] * 21}
    for result in fitted, jaxpic.load(tmp_path / "result.json"), pickle.loads(pickle.dumps(fitted)):
        for path in (
            bed(tmp_path / "swapped.bed", 2 - counts, **swapped),
            bed(tmp_path / "renamed.bed", 2 - counts, np.s_[:1:-1], **swapped, **renamed),
            bed(tmp_path / "unplaced.bed", 2 - counts, **swapped, bp_position=[0] * 61),
        ):
            assert_allclose(result.predict(path), expected)
    assert "rs30 at 7:1300 A/G" in " ".join(fitted.summary().split())
    frame = fitted.to_frame("pandas").set_index("name" if method == "cart" else "variable")
    shown = frame.loc[["rs60"], ["chromosome", "position", "counted_allele", "other_allele"]]
    assert shown.iloc[0].tolist() == ["X", 1600, "A", "G"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"columns": np.s_[:20]}, "X does not have it"),
        ({"bp_position": 5 + np.arange(61)}, "one genome build"),
        ({"allele_1": ["T"] * 61, "allele_2": ["C"] * 61}, "the other strand"),
        ({"allele_2": ["C"] * 61}, "other alleles there: .* A/C"),
    ],
)
def test_a_variant_that_cannot_be_matched_is_named(changes, message, tmp_path):
    result = jaxpic.sis(bed(tmp_path / "fit.bed"), TRAIT, size=1)
    with pytest.raises(ValueError, match=rf"uses the variant 'rs\d0', at .*{message}"):
        result.predict(bed(tmp_path / "new.bed", **changes))


def test_a_model_without_alleles_says_that_it_cannot_match_them(tmp_path):
    with pytest.warns(UserWarning, match="does not record which alleles"):
        jaxpic.sis(G, TRAIT, size=1).predict(bed(tmp_path / "new.bed"))


def test_the_first_releases_names_for_repeated_ids_still_work(tmp_path):
    path = bed(tmp_path / "g.bed", sid=["."] * 61)
    assert jaxpic.sis(path, TRAIT, size=1, keep=".#9").mask[9]
    old = jaxpic.sis(pd.DataFrame(G).add_prefix(".#"), TRAIT, size=1)
    with pytest.warns(UserWarning, match="does not record which alleles"):
        assert_allclose(old.predict(path), old.predict(G))


def test_a_result_of_format_2_opens_whole(tmp_path):
    result = jaxpic.load(
        Path(__file__).parents[1] / "fixtures" / "format-2" / "result-genotypes.json"
    )
    sites = {"site": np.resize(["a", "b", "c"], 100)}
    expected = jaxpic.sis(G, TRAIT, size=3, covariates=sites).predict(G, covariates=sites)
    swapped = bed(tmp_path / "g.bed", 2 - G, allele_1=["G"] * 61, allele_2=["A"] * 61)
    assert_allclose(result.predict(swapped, covariates=sites), expected)
    with pytest.warns(UserWarning, match="no row with 'd'"):
        rare = result.predict(swapped, covariates={"site": ["d"] * 100})
    assert_allclose(rare.mean(), TRAIT.mean())
