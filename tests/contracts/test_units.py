"""An answer does not depend on the units of a column or of y, however extreme they are."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpic
from tests.contracts.test_hard_cases import METHODS as USUAL
from tests.support import regression

X, y = regression(slopes=(2, -1.5, 1))
METHODS = USUAL | {
    "infer": partial(jaxpic.infer, n_permutations=99),
    "discover with estimated weights": partial(USUAL["discover"], weights="estimated"),
    "pic_forest": partial(jaxpic.pic_forest, n_trees=8),
}
# These never square y in its own units. The others refuse a y whose squares would overflow.
TAKE_ANY_Y = ("pic", "discover", "discover with estimated weights", "stepwise by pic", "infer")

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def answers(name, units=1.0, y_unit=1.0):
    """What the method makes of the data in these units, taken back to the original ones."""
    result = METHODS[name](X * units, y * y_unit)
    members = "selected", "pvalues", "inclusion", "survival"
    found = {member: getattr(result, member) for member in members if hasattr(result, member)}
    if name == "compare":
        found["sizes"] = list(result.sizes.values())
    else:
        found["predictions"] = result.predict(X * units) / y_unit
    if name == "infer":
        found["intervals"] = result.intervals * np.reshape(units, (-1, 1)) / y_unit
    return found


def assert_same(found, expected):
    for member, value in expected.items():
        assert_allclose(found[member], value, rtol=1e-3, err_msg=member)


@pytest.mark.parametrize("name", METHODS)
def test_units_do_not_change_the_answer(name):
    expected = answers(name)
    assert_same(answers(name, units=np.resize([1e300, 1e-300, 1e150, 1e-150], 12)), expected)
    if name == "elastic_net":  # Its two penalties are in different units of y.
        return
    for y_unit in 1e100, 1e-100:
        assert_same(answers(name, y_unit=y_unit), expected)


@pytest.mark.parametrize("y_unit", [1e200, 1e-300])
@pytest.mark.parametrize("name", TAKE_ANY_Y)
def test_a_y_whose_squares_overflow_gives_the_same_answer(name, y_unit):
    assert_same(answers(name, y_unit=y_unit), answers(name))


@pytest.mark.parametrize("name", ["forward", "lasso", "best_subset", "cart", "compare"])
def test_or_else_it_is_refused_with_the_remedy(name):
    with pytest.raises(ValueError, match="Rescale"):
        answers(name, y_unit=1e200)
