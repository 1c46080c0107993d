"""Codes for missing genotypes, and the columns that cost rows."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxpic
from jaxpic.core.families.gaussian import Gaussian
from jaxpic.inputs.checked import check_inputs

rng = np.random.default_rng(0)
G = rng.binomial(2, 0.4, (60, 6))
Y = G[:, 2] + rng.normal(size=60)


def coded(code, dtype):
    X = G.astype(dtype)
    X[40, 4] = code
    return X


def notes(X, y=Y, **options):
    design = check_inputs(Gaussian(), X, y, **options).design
    design.read(np.arange(design.shape[1]))
    return design.notes


@pytest.mark.parametrize(
    ("code", "dtype"), [(-9, "i1"), (-127, "i1"), (-1, "i8"), (255, "u1"), (9, "f4"), (-9, "f8")]
)
@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array, pd.DataFrame])
def test_one_code_among_counts_gets_a_warning_and_a_note(code, dtype, kind):
    with pytest.warns(UserWarning, match=f"4' holds {code} among values from 0 to 2") as caught:
        found = notes(kind(coded(code, dtype)))
    assert found == tuple(str(warning.message) for warning in caught)


def test_the_summary_shows_a_code_in_a_mapped_file(tmp_path):
    np.save(tmp_path / "X.npy", coded(-9, "i1"))
    with pytest.warns(UserWarning, match="holds -9"):
        result = jaxpic.pic(np.load(tmp_path / "X.npy", mmap_mode="r"), Y, n_permutations=99)
    assert "Column 'x4' holds -9" in result.summary()


@pytest.mark.parametrize(
    "X",
    [G, G - 1, rng.integers(-9, 3, G.shape), rng.poisson(4, G.shape).clip(0, 9), 255 * (G > 0)],
)
def test_ordinary_integers_are_no_codes(X):
    assert notes(X) == ()


def test_a_prediction_warns_of_a_code():
    result = jaxpic.sis(G, G[:, 4] + Y / 10, size=1)
    with pytest.warns(UserWarning, match="'x4' holds -127"):
        result.predict(coded(-127, "i1"))


def test_the_columns_that_cost_rows_are_named_costliest_first():
    frame = pd.DataFrame(G.astype(float), columns=[*"abcdef"])
    frame.loc[:1, "b"] = None
    frame.loc[:39, "e"] = None
    y = np.where(np.arange(60) == 59, np.nan, Y)
    expected = "Rows were dropped for lack of e (40 rows), b (2 rows), y (1 row)."
    assert expected in jaxpic.sis(frame, y, size=1, missing="drop").summary()
    assert notes(frame, y, missing="mean") == ("Rows were dropped for lack of y (1 row).",)
    frame.loc[:57, "e"] = None
    with pytest.raises(ValueError, match=r"too few.* lack of e \(58 rows\)"):
        notes(frame, missing="drop")
