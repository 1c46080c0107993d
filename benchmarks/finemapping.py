"""Data with planted effects, and susieR's credible sets on it, for `quality`.

The real genotypes are those of Debian's qtltools-example, and susieR is Debian's r-cran-susier.
"""

import gzip
import subprocess
import tarfile
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from scipy.special import expit

from tests.designs import draw_linear

EXAMPLES = Path("/usr/share/doc/qtltools/examples/examples.tar.xz")
SUSIE = """
library(susieR)
given <- commandArgs(TRUE); n <- as.integer(given[2]); p <- as.integer(given[3])
input <- file(given[1], "rb")
while (length(values <- readBin(input, "double", n * (p + 1)))) {
  data <- matrix(values, n)
  start <- proc.time()[[3]]
  fit <- suppressMessages(suppressWarnings(susie(data[, -1], data[, 1], L = 10)))
  sets <- sapply(fit$sets$cs, function(set) paste(set - 1, collapse = ","))
  cat(proc.time()[[3]] - start, unlist(sets), "\\n")
}
"""


@cache
def real_genotypes() -> np.ndarray:
    """Allele counts on chromosome 22, of the variants with a minor allele frequency above 5%."""
    with tarfile.open(EXAMPLES) as archive:
        member = next(m for m in archive if m.name.endswith("genotypes.chr22.vcf.gz"))
        lines = gzip.decompress(archive.extractfile(member).read()).decode().splitlines()
    calls = ([cell[:3] for cell in line.split("\t")[9:]] for line in lines if line[0] != "#")
    counts = np.array([[call.count("1") for call in row] for row in calls], np.int8).T
    return counts[:, np.abs(counts.mean(axis=0) - 1) < 0.9]


def plant(design: str, family: str, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """X, y and the true columns, which are drawn at random and have equal standardised effects.

    "real" is a window of 1,000 variants, and "correlated" is 300 x 600 with neighbours at 0.8.
    Linear models have 3 effects and R^2 = 0.3 on the first, and 10 and 0.75 on the second. Logistic
    ones have 3 effects of one per standard deviation.
    """
    rng = np.random.default_rng(seed)
    if design == "real":
        first = rng.integers(real_genotypes().shape[1] - 1000)
        X = real_genotypes()[:, first : first + 1000].astype(float)
    else:
        X = draw_linear("correlated", 300, 600, rng)[0]
    effects, explained = (10, 0.75) if (design, family) == ("correlated", "gaussian") else (3, 0.3)
    true = rng.choice(X.shape[1], effects, replace=False)
    eta = (
        (X[:, true] - X[:, true].mean(axis=0))
        / X[:, true].std(axis=0)
        @ rng.choice([-1, 1], effects)
    )
    if family == "binomial":
        return X, 1.0 * (rng.random(len(X)) < expit(eta)), true
    noise = np.sqrt(effects * (1 - explained) / explained) * rng.standard_normal(len(X))
    return X, eta + noise, true


def susie(design: str, family: str, runs: int) -> list[tuple[float, list[np.ndarray]]]:
    """For each data set, the seconds of the call and the sets. It takes two classes as 0 and 1."""
    with tempfile.NamedTemporaryFile() as file:
        for seed in range(runs):
            X, y, _ = plant(design, family, seed)
            file.write(np.vstack([y, X.T]).tobytes())
        file.flush()
        command = ["Rscript", "-", file.name, *map(str, X.shape)]
        done = subprocess.run(command, input=SUSIE, capture_output=True, text=True, check=True)
    rows = (line.split() for line in done.stdout.splitlines())
    return [(float(t), [np.array(s.split(","), int) for s in sets]) for t, *sets in rows]
