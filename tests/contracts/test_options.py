"""The manual's table of methods and options is true."""

import inspect
import re
from contextlib import suppress
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpic
from jaxpic.core.families import FAMILIES
from jaxpic.problem.prepared import Problem
from tests.twins import likelihoods

PAGE = (Path(__file__).parents[2] / "docs" / "api.md").read_text()
HEAD, _, *ROWS = (
    [cell.strip() for cell in line.split("|")[1:-1]]
    for line in PAGE.partition("## Which method takes which option")[2].splitlines()
    if line.startswith("|")
)
TABLE = {
    method: {option.strip("`"): cell for option, cell in zip(HEAD[1:], cells, strict=True)}
    for methods, *cells in ROWS
    for method in re.findall(r"`(\w+)`", methods)
}

rng = np.random.default_rng(0)
X = rng.normal(size=(60, 4))
Y = {name: likelihoods.outcome(name, X[:, 0], rng) for name in likelihoods.FAMILIES}
OWN = {
    "Family": jaxpic.Family.negative_binomial(1),
    "Loss": jaxpic.Loss(lambda eta, y: jnp.sum((eta - y) ** 2), solver="newton"),
}
ALL = {*FAMILIES, *OWN}
GLMS = {"gaussian", "binomial", "probit", "cloglog", "poisson", "gamma", "Family"}
MEANINGS = {
    "all": ALL,
    "all but multinomial": ALL - {"multinomial"},
    "all but Cox": ALL - {"cox"},
    "GLMs and Cox": {*GLMS, "cox"},
    "GLMs": GLMS,
}


def options_of(name):
    item = getattr(jaxpic, name)
    return set(inspect.signature(item).parameters) if inspect.isfunction(item) else set()


@pytest.fixture
def takes(monkeypatch):
    """Whether a call gets as far as fitting. Each family's own tests go on from there."""

    def stop(_):
        raise InterruptedError

    def call(method, family, **options):
        y = Y.get(family, np.exp(X[:, 0]) if family == "gamma" else X[:, 0] > 0)
        try:
            with suppress(InterruptedError):
                getattr(jaxpic, method)(X, y, family=OWN.get(family, family), **options)
        except ValueError:
            return False
        return True

    monkeypatch.setattr(Problem, "_weighted_response", property(stop))
    return call


def test_every_method_is_listed():
    # infer has the options of whichever method it is given, and importance fits nothing.
    assert {*TABLE, "infer", "importance"} == {
        name for name in jaxpic.__all__ if "X" in options_of(name)
    }


@pytest.mark.parametrize("method", TABLE)
def test_a_method_has_the_options_that_are_marked(method):
    found, row = options_of(method), TABLE[method]
    assert found & set(row) == {option for option, cell in row.items() if cell}
    assert {"missing", "progress"} <= found
    assert ("event" in found, "covariates" in found) == ("family" in found, "keep" in found)


@pytest.mark.parametrize("method", [name for name, row in TABLE.items() if row["family"]])
def test_a_method_takes_the_families_that_are_named(method, takes):
    named, blocks = MEANINGS[TABLE[method]["family"]], TABLE[method]["blocks"]
    assert {family for family in ALL if takes(method, family)} == named
    if blocks:
        found = {family for family in ALL if takes(method, family, blocks=np.arange(60) % 2)}
        assert found == {"yes": named, "for Cox": {"cox"}}[blocks]
