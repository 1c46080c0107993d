"""`discover_summary` beside susieR's susie_rss, with a study's own correlations and a panel's.

The human genotypes are those of Debian's qtltools-example, and the mice are Debian's gemma-doc. The
variable RSCRIPTS lists the `Rscript` of each installation of susieR, with commas between them.
"""

import os
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import jaxpic
from benchmarks.finemapping import real_genotypes
from benchmarks.harness import main, timed
from benchmarks.related import mice

RUNS = int(os.environ.get("RUNS", 100))
FIRST_SEED = int(os.environ.get("FIRST_SEED", 1000))
RSCRIPTS = [name for name in os.environ.get("RSCRIPTS", "Rscript").split(",") if name]
PANEL = 500
SUSIE_RSS = """
suppressMessages(library(susieR)); options(matprod = "blas")
cat(as.character(packageVersion("susieR")), "\\n")
input <- file(commandArgs(TRUE)[1], "rb")
while (length(sizes <- readBin(input, "double", 2))) {
  z <- readBin(input, "double", sizes[2])
  R <- matrix(readBin(input, "double", sizes[2]^2), sizes[2])
  start <- proc.time()[[3]]
  fit <- try(suppressMessages(suppressWarnings(susie_rss(z, R, n = sizes[1], L = 10))), TRUE)
  sets <- if (inherits(fit, "try-error")) list() else fit$sets$cs
  listed <- sapply(sets, function(set) paste(set - 1, collapse = ","))
  cat(proc.time()[[3]] - start, unlist(listed), "\\n")
}
"""


class Locus(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    panel: np.ndarray
    true: np.ndarray

    @property
    def z(self) -> np.ndarray:
        r = standard(self.X).T @ standard(self.y)
        return r * np.sqrt((len(self.y) - 2) / (1 - r**2))


def standard(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(axis=0)
    return centred / np.linalg.norm(centred, axis=0)


def correlations(genotypes: np.ndarray) -> np.ndarray:
    unit = standard(genotypes)
    return unit.T @ unit


def mosaics(n: int, p: int, rng: np.random.Generator) -> np.ndarray:
    """People who each copy a few stretches of a window from real ones."""
    first = rng.integers(real_genotypes().shape[1] - p)
    real = real_genotypes()[:, first : first + p]
    stretches = np.cumsum(rng.random((n, p), np.float32) < 1 / 1000, axis=1, dtype=np.int16)
    donors = np.take_along_axis(rng.integers(len(real), size=(n, 64)), stretches, axis=1)
    return real[donors, np.arange(p)].astype(float)


def plant(design: str, strongest: float, seed: int, p: int = 1000) -> Locus:
    """Three sources, of which two have an expected z-score of 6, and the panel of other people."""
    rng = np.random.default_rng(seed)
    if design == "humans":
        everyone = mosaics(5000 + PANEL, p, rng)
    else:
        genotypes, chromosomes = mice()
        everyone = rng.permutation(genotypes[:, chromosomes == rng.integers(1, 20)])
    everyone = everyone[:, np.ptp(everyone[:PANEL], axis=0) * np.ptp(everyone[PANEL:], axis=0) > 0]
    X = everyone[PANEL:]
    true = rng.choice(X.shape[1], 3, replace=False)
    effects = np.array([strongest, 6, 6]) * rng.choice([-1, 1], 3)
    return Locus(
        X, standard(X[:, true]) @ effects + rng.normal(size=len(X)), everyone[:PANEL], true
    )


def susie_rss(rscript: str, path: str) -> tuple[str, list[tuple[float, list[np.ndarray]]]]:
    """Its version, and for each locus in the file the seconds of the call and the sets."""
    done = subprocess.run(
        [rscript, "-", path], input=SUSIE_RSS, capture_output=True, text=True, check=True
    )
    version, *lines = done.stdout.splitlines()
    rows = (line.split() for line in lines)
    found = [(float(t), [np.array(s.split(","), int) for s in sets]) for t, *sets in rows]
    return f"susie_rss {version.strip()}", found


def write_locus(file, locus: Locus, matrix: np.ndarray) -> None:
    file.write(np.array(locus.X.shape, float).tobytes() + locus.z.tobytes() + matrix.tobytes())
    file.flush()


def ours(locus: Locus, matrix: np.ndarray, **options) -> tuple[float, list[np.ndarray], int]:
    """The seconds, the sets that are pure enough for susieR to report, and the variants flagged."""
    z = locus.z
    with warnings.catch_warnings(action="ignore"):
        taken, result = timed(jaxpic.discover_summary, z, matrix, n=len(locus.y), **options)
    sets = [signal.members for signal in result.signals if not signal.diffuse]
    return taken, sets, len(result.flagged)


def show(name: str, found: list, truths: list[np.ndarray]) -> None:
    pairs = [(own[1], true) for own, true in zip(found, truths, strict=True)]
    covers = [np.isin(true, each).any() for sets, true in pairs for each in sets]
    power = np.mean([np.isin(true, np.concatenate([[], *sets])) for sets, true in pairs])
    size = np.median([len(each) for sets, _ in pairs for each in sets])
    print(
        f"    {name:<28}coverage {np.mean(covers):.3f} of {len(covers)} sets, power {power:.2f}, "
        f"median size {size:.0f}, {np.median([own[0] for own in found]):.2f} s",
        flush=True,
    )


def loci(design: str, strongest: float) -> Iterator[Locus]:
    return (plant(design, strongest, FIRST_SEED + run) for run in range(RUNS))


def panel() -> None:
    """Three sources at a locus, with the correlations of 500 other people"""
    for design in "humans", "mice":
        for strongest in 6, 25:
            print(f"  {design}, the strongest with a z-score of {strongest}")
            truths = []
            found = []
            with tempfile.NamedTemporaryFile() as file:
                for locus in loci(design, strongest):
                    matrix = correlations(locus.panel)
                    write_locus(file, locus, matrix)
                    truths.append(locus.true)
                    found.append(ours(locus, matrix, panel_size=PANEL))
                show("discover_summary", found, truths)
                print(f"      {sum(own[2] for own in found)} variants flagged in all")
                for rscript in RSCRIPTS:
                    show(*susie_rss(rscript, file.name), truths)


def own() -> None:
    """The same with the study's own correlations, beside `discover` on its rows"""
    for strongest in 6, 25:
        print(f"  humans, the strongest with a z-score of {strongest}")
        truths = []
        found = []
        on_rows = []
        for locus in loci("humans", strongest):
            truths.append(locus.true)
            found.append(ours(locus, correlations(locus.X)))
            taken, result = timed(jaxpic.discover, locus.X, locus.y)
            on_rows.append((taken, [each.members for each in result.signals if not each.diffuse]))
        show("discover_summary", found, truths)
        show("discover", on_rows, truths)
        same = [
            {frozenset(each) for each in a[1]} == {frozenset(each) for each in b[1]}
            for a, b in zip(found, on_rows, strict=True)
        ]
        print(f"    the very same sets in {sum(same)} of {len(same)} runs")


def speed() -> None:
    """5,000 variants with a panel's correlations; the median of three loci"""
    found = []
    with tempfile.NamedTemporaryFile() as file:
        for run in range(3):
            locus = plant("humans", 6, FIRST_SEED + run, p=5000)
            matrix = correlations(locus.panel)
            write_locus(file, locus, matrix)
            found.append(ours(locus, matrix, panel_size=PANEL)[0])
        print(f"  discover_summary: first call {found[0]:.1f} s, median {np.median(found):.1f} s")
        for rscript in RSCRIPTS:
            name, theirs = susie_rss(rscript, file.name)
            print(f"  {name}: {np.median([taken for taken, _ in theirs]):.1f} s")


if __name__ == "__main__":
    main(panel, own, speed)
