"""`weights`, `offset`, `blocks` and `clusters` as the names of columns of X."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import jaxpic
from jaxpic.sklearn import DiscoverSelector
from tests.support import regression

VALUES, y = regression(120, 5)
X = pd.DataFrame(VALUES).add_prefix("x")
rng = np.random.default_rng(0)
VECTORS = {
    "weights": rng.uniform(1, 2, 120),
    "offset": y / 2,
    "blocks": rng.choice(["a", "b"], 120),
    "clusters": np.arange(120) // 3,
}


@pytest.mark.parametrize("option", VECTORS)
@pytest.mark.parametrize("method", [jaxpic.discover, jaxpic.infer])
def test_a_name_gives_what_its_values_give(method, option):
    table = pd.concat([pd.Series(VECTORS[option], name="own"), X.assign(y=y)], axis=1)
    expected = method(X, y, n_permutations=99, **{option: VECTORS[option]})
    assert method(table, "y", n_permutations=99, **{option: "own"}).summary() == expected.summary()


def test_so_it_does_in_a_scan_and_in_a_tree():
    table = pl.DataFrame({"w": VECTORS["weights"], **X.to_dict("list")})
    for method, response in (jaxpic.scan, y[:, None]), (jaxpic.cart, y):
        expected = method(X, response, weights=VECTORS["weights"])
        assert method(table, response, weights="w").summary() == expected.summary()


def test_one_column_may_serve_twice_and_be_kept():
    table = X.assign(site=VECTORS["blocks"], known=y / 2)
    result = jaxpic.discover(table, y, blocks="site", keep=pd.Index(["site"]), offset="known")
    assert result.coef_names == [*X.columns, "site[b]"]
    assert_array_equal(result.predict(table, offset="known"), result.predict(table, offset=y / 2))
    table = X.assign(person=VECTORS["clusters"])
    assert len(jaxpic.discover(table, y, blocks="person", clusters="person").mask) == 5


def test_a_wrong_name_is_refused():
    with pytest.raises(ValueError, match=r"clusters names 'x_1', which is not a column.*'x1'"):
        jaxpic.discover(X, y, clusters="x_1")
    with pytest.raises(TypeError, match="takes clusters as a value per row"):
        DiscoverSelector().fit(X, y, clusters="x1")
