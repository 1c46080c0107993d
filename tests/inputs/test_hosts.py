"""The containers and types in which other libraries hand us data."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from jax.experimental import sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from jaxpic.core.families import as_model
from jaxpic.inputs.auto_family import choose_family
from jaxpic.inputs.checked import check_inputs
from jaxpic.sklearn import PICRegressor, PICSelector

rng = np.random.default_rng(0)
G = rng.binomial(2, 0.4, (60, 6))
Y = 2 * G[:, 2] + rng.normal(size=60)


def check(X, y=Y, family="gaussian", **options):
    return check_inputs(as_model(family, False, False), X, y, **options)


SPARSE = {
    "BCOO": sparse.BCOO.fromdense,
    "padded": lambda X: sparse.BCOO.fromdense(X, nse=X.size),
    "batched": lambda X: sparse.BCOO.fromdense(X, n_batch=1),
    "bfloat16": lambda X: sparse.BCOO.fromdense(X.astype(jnp.bfloat16)),
    "BCSR": sparse.BCSR.fromdense,
}


@pytest.mark.parametrize("kind", SPARSE)
def test_a_sparse_matrix_of_jax_reads_as_the_dense_one(kind):
    design = check(SPARSE[kind](jnp.asarray(G, jnp.float32))).design
    assert_array_equal(design.read(np.arange(6)), G.T)


def test_integers_of_128_bits_are_numbers():
    frame = pl.DataFrame(G).cast(pl.Int128)
    inputs = check(frame, "column_5", offset=frame["column_0"])
    assert_array_equal(inputs.design.matrix, G[:, :5])
    assert_array_equal(inputs.observed.y, G[:, 5])
    assert_array_equal(inputs.observed.offset, G[:, 0])


LONG = [None, *(2**60 + i // 2 for i in range(1, 60))]


@pytest.mark.parametrize(
    "labels",
    [LONG, pd.array(LONG, "Int64"), pl.Series(LONG), pl.Series(LONG, dtype=pl.Int128)],
)
def test_long_integers_stay_distinct_as_labels(labels):
    clusters = check(G, clusters=labels, missing="drop").observed.clusters
    assert_array_equal(clusters, np.arange(1, 60) // 2)


@pytest.mark.parametrize(
    "y",
    [
        pd.Series(G[:, 0] + 1, dtype="category"),
        pd.DataFrame({"y": pd.Categorical(G[:, 0] + 1)}),
        pl.Series((G[:, 0] + 1).astype(str), dtype=pl.Categorical),
    ],
)
def test_a_categorical_of_numbers_holds_classes(y):
    family, _ = choose_family(y)
    assert family == "multinomial"
    assert_array_equal(check(G, y, family).observed.y, G[:, 0])


@pytest.mark.parametrize("values", [(0.25, 0.75), (0, 0.5), (0.5, 1)])
def test_two_fractions_are_two_classes(values):
    y = np.where(Y > 1, values[1], values[0])
    observed = check(G, y, choose_family(y)[0]).observed
    assert observed.outcome.classes == values
    assert_array_equal(observed.y, Y > 1)


@pytest.mark.parametrize("event", [True, False, np.False_, 1, 0.0])
@pytest.mark.parametrize("dtype", [bool, int, "boolean", object])
def test_a_cox_event_is_named_as_a_truth_or_as_its_number(event, dtype):
    status = pd.Series(G[:, 0] > 0).astype(dtype)
    observed = check(G, (np.exp(Y), status), "cox", event=event).observed
    assert_array_equal(observed.y[:, 1], (G[:, 0] > 0) == bool(event))


@pytest.mark.parametrize("output", ["pandas", "polars"])
@pytest.mark.parametrize("selects", [False, True])
def test_a_pipeline_that_passes_frames_predicts_as_one_that_passes_arrays(output, selects):
    steps = (
        [PICSelector(n_permutations=99), Ridge()] if selects else [PICRegressor(n_permutations=99)]
    )
    pipeline = make_pipeline(StandardScaler(), *steps)
    y = pd.Series(Y, np.arange(60) + 30)  # as in a fold of a cross-validation
    expected = pipeline.fit(G, y).predict(G)
    assert_allclose(pipeline.set_output(transform=output).fit(G, y).predict(G), expected)


def test_an_estimator_refuses_indexes_that_disagree():
    with pytest.raises(ValueError, match="indexes of X and y differ"):
        PICRegressor().fit(pd.DataFrame(G, np.arange(60) + 30), pd.Series(Y)[::-1])
