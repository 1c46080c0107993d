"""Data and helpers that several test files share."""

import jax
import numpy as np
from scipy import special, stats

from jaxpic.core.references.permutation import permutation
from jaxpic.problem.paths.driver import Driver


def regression(n=60, p=12, slopes=(1.0, -0.7, 0.4), seed=0, rho=0.3):
    """Equicorrelated normal columns, of which the first few carry `slopes`."""
    rng = np.random.default_rng(seed)
    X = np.sqrt(1 - rho) * rng.normal(size=(n, p)) + np.sqrt(rho) * rng.normal(size=(n, 1))
    return X, X[:, : len(slopes)] @ np.array(slopes) + rng.normal(size=n)


def keys(count, seed=0):
    return jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(seed), np.arange(count))


def orders(n, count, seed=0, strata=None):
    """The permutations that `key=seed` stands for."""
    return np.asarray(jax.vmap(lambda key: permutation(key, n, strata))(keys(count, seed)), int)


def assert_rate(events, rate):
    """The share of `events` is within sampling error of `rate`."""
    events = np.asarray(events)
    test = stats.binomtest(int(events.sum()), events.size, rate)
    assert test.pvalue > 0.002, f"{events.mean():.3f} of {events.size}, not {rate:.3f}"


def outcome(family, eta, rng):
    """A response of `family` with the linear predictor `eta`."""
    if family == "gamma":
        return rng.gamma(3, np.exp(eta) / 3)
    if family == "poisson":
        return rng.poisson(np.exp(eta)).astype(float)
    return (rng.random(len(eta)) < special.expit(eta)).astype(float)


def survey(n=120, seed=0):
    """A table of mixed columns as a dict, and a response to `age` and `site`."""
    rng = np.random.default_rng(seed)
    table = {
        "age": rng.normal(50, 10, n),
        "site": rng.choice(["east", "north", "south", "west"], n),
        "smoker": rng.random(n) < 0.4,
        "visits": rng.poisson(3, n),
        "diet": rng.choice(["fish", "meat", "plants"], n),
    }
    signal = table["age"] / 10 + 2 * (table["site"] == "north") - (table["site"] == "west")
    return table, signal + rng.normal(size=n)


def genotypes(n=100, p=61):
    """Allele counts, and a response to the columns 3, 30 and 60."""
    rng = np.random.default_rng(0)
    X = rng.binomial(2, 0.3, (n, p)).astype(np.int8)
    return X, X[:, [3, 30, 60]] @ [0.7, 1.5, -1.5] + rng.normal(size=n)


class Watched:
    """An array that can only be sliced, and notes which columns are."""

    def __init__(self, array):
        self._array, self.shape, self.dtype, self.reads = array, array.shape, array.dtype, []

    def __getitem__(self, index):
        self.reads.append(range(self.shape[1])[index[1]])
        return self._array[index]


def watch_sure_steps(monkeypatch):
    """A list that says, for each step of PIC from now on, whether it was contested."""
    contested, add = [], Driver.add

    def spy(self, state, record):
        contested.extend(bool(each.contested) for each in record.diagnostics or ())
        add(self, state, record)

    monkeypatch.setattr(Driver, "add", spy)
    return contested
