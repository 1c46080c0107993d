"""However many shapes a process meets, the programs that it keeps level off."""

import gc

import jax
import pytest
from jax.extend.backend import get_backend

import jaxpic
from jaxpic.core import programs
from jaxpic.core.kernels import driving
from tests.support import regression

X, y = regression(p=5)
CALLS = {
    "pic": lambda n: jaxpic.pic(X[:n], y[:n], n_permutations=9, reference="rotation"),
    "cv": lambda n: jaxpic.forward(X[:n], y[:n], stop="cv", max_steps=1),
    "lars": lambda n: jaxpic.lars(X[:n], y[:n]),
    "ridge": lambda n: jaxpic.ridge(X[:n], y[:n]),
    "core": lambda n: jaxpic.core.ridge(X[:n], y[:n], 1.0),
}


@pytest.fixture(autouse=True)
def _no_room(monkeypatch):
    monkeypatch.setattr(programs, "MOST_EQUATIONS", 0)


def count_programs():
    gc.collect()
    return len(get_backend().live_executables())


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_new_shapes_replace_old_ones(name):
    counts = []
    for n in 40, 42, 44, 46:
        CALLS[name](n)
        counts.append(count_programs())
    assert counts[3] <= counts[2]


def test_the_callers_programs_and_those_of_the_latest_call_stay(compilations):
    own = jax.jit(lambda x: x * 2)
    own(y)
    for n in 40, 42, 44:
        CALLS["ridge"](n)
    compilations.clear()
    own(y), CALLS["ridge"](44)
    assert not compilations
    CALLS["ridge"](40)
    assert compilations


def test_a_call_within_a_call_drops_none_of_its_programs(compilations):
    with driving():
        for n in 40, 42, 44:
            CALLS["ridge"](n)
        compilations.clear()
        CALLS["ridge"](40)
    assert not compilations
