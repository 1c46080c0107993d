"""Simulated relatives, and linked variants of unrelated people."""

import bed_reader
import numpy as np


def sibs(seed=0, families=20, size=8, p=150, share=0.6):
    """Markers, a trait with this `share` of its variance from unlinked loci, and the kinship."""
    rng = np.random.default_rng(seed)
    parents = rng.random((2, 2, families, p)) < rng.uniform(0.2, 0.5, p)
    parents = parents.repeat(size, axis=2)
    X = np.where(rng.random(parents[:, 0].shape) < 0.5, parents[:, 0], parents[:, 1]).sum(axis=0)
    K = (np.kron(np.eye(families), np.ones((size, size))) + np.eye(len(X))) / 2
    value = np.linalg.cholesky(K) @ rng.normal(size=len(X))
    return X.astype(float), share**0.5 * value + (1 - share) ** 0.5 * rng.normal(size=len(X)), K


def linked(seed=0, n=1000, p=120):
    """People whose chromosomes copy stretches of twelve founders', which no seed changes."""
    founders = np.random.default_rng(0).random((12, p)) < 0.35
    founders[0], founders[1] = True, False
    rng = np.random.default_rng(seed)
    stretches = np.cumsum(rng.random((2 * n, p)) < 0.03, axis=1)
    donors = np.take_along_axis(rng.integers(12, size=(2 * n, p + 1)), stretches, axis=1)
    alleles = founders[donors, np.arange(p)] ^ (rng.random((2 * n, p)) < 0.003)
    return alleles.reshape(2, n, p).sum(axis=0).astype(float)


def regressions(X, y):
    """Each column's slope and its standard error."""
    X, y = X - X.mean(axis=0), y - y.mean()
    squares = np.sum(X**2, axis=0)
    slopes = X.T @ y / squares
    return slopes, np.sqrt((y @ y / squares - slopes**2) / (len(y) - 2))


def write_bed(path, X, **changes):
    """Samples s0, s1, ... and variants rs0, rs1, ..., of which 100 fill a chromosome."""
    n, p = X.shape
    properties = {
        "fid": [f"f{i}" for i in range(n)],
        "iid": [f"s{i}" for i in range(n)],
        "sid": [f"rs{j}" for j in range(p)],
        "chromosome": [str(1 + j // 100) for j in range(p)],
        "bp_position": [1000 * (1 + j % 100) for j in range(p)],
        "allele_1": ["A"] * p,
        "allele_2": ["C"] * p,
    }
    bed_reader.to_bed(path, np.ascontiguousarray(X), properties | changes)
    return path
