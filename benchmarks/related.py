"""`kinship` on real related genotypes, beside GEMMA.

The mice are the heterogeneous stock of Valdar et al. (2006), from Debian's gemma-doc, and GEMMA is
Debian's gemma.
"""

import gzip
import os
import subprocess
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path

import bed_reader
import numpy as np

import jaxpic
from benchmarks.harness import in_fresh_process, main, process_megabytes, race, seconds
from jaxpic.problem.mixed.relatedness import note_relatedness
from jaxpic.problem.options import DataOptions
from jaxpic.problem.prepared import prepare

EXAMPLES = Path("/usr/share/doc/gemma/example")
RUNS = int(os.environ.get("RUNS", 100))
FIRST_SEED = int(os.environ.get("FIRST_SEED", 1000))


@cache
def mice() -> tuple[np.ndarray, np.ndarray]:
    """The counts (1,940 x about 9,000) of the placed variants above 1%, and their chromosomes."""
    with tempfile.TemporaryDirectory() as folder:
        for end in "bed", "bim", "fam":
            packed = (EXAMPLES / f"mouse_hs1940.{end}.gz").read_bytes()
            Path(folder, f"mice.{end}").write_bytes(gzip.decompress(packed))
        bed = bed_reader.open_bed(Path(folder, "mice.bed"))
        counts = bed.read(dtype="float64")
        is_used = (bed.bp_position > 0) & (np.abs(counts.mean(axis=0) - 1) < 0.98)
        return counts[:, is_used], bed.chromosome[is_used].astype(int)


def cohort(rng: np.random.Generator, n: int = 700) -> tuple[np.ndarray, np.ndarray]:
    """Some mice at every third variant, and a polygenic value of variance one from the others."""
    genotypes = mice()[0][rng.choice(1940, n, replace=False)]
    is_typed = np.arange(genotypes.shape[1]) % 3 == 0
    value = genotypes[:, ~is_typed] @ rng.normal(size=np.sum(~is_typed))
    X = genotypes[:, is_typed]
    X = X[:, np.abs(X.mean(axis=0) - 1) < 0.96]
    return X.astype(np.float32), (value - value.mean()) / value.std()


def polygenic(seed: int, share: float = 0.5) -> tuple[np.ndarray, np.ndarray, np.random.Generator]:
    rng = np.random.default_rng(seed)
    X, value = cohort(rng)
    return X, share**0.5 * value + (1 - share) ** 0.5 * rng.normal(size=len(X)), rng


def level() -> None:
    """700 mice with a trait that is half polygenic and has no locus: the runs with any signal"""
    traits = {
        "numbers": lambda y: y,
        "0/1, half of them cases": lambda y: y > np.median(y),
        "0/1, a tenth of them cases": lambda y: y > np.quantile(y, 0.9),
    }
    for name, trait in traits.items():
        sizes = []
        for seed in range(FIRST_SEED, FIRST_SEED + RUNS):
            X, y, _ = polygenic(seed)
            sizes.append(jaxpic.discover(X, trait(y), kinship="auto", key=seed).size)
        print(
            f"  {name}: {np.count_nonzero(sizes)} of {RUNS}, {np.mean(sizes):.2f} a run", flush=True
        )
    with warnings.catch_warnings(action="ignore"):
        sizes = [jaxpic.discover(*polygenic(FIRST_SEED + run)[:2]).size for run in range(10)]
    print(
        f"  numbers, without kinship: {np.count_nonzero(sizes)} of 10, {np.mean(sizes):.1f} a run"
    )


def write_study(folder: str, X: np.ndarray, y: np.ndarray) -> None:
    bed_reader.to_bed(Path(folder, "X.bed"), X, {"pheno": [f"{value:.6f}" for value in y]})


def gemma(folder: str, *flags: str) -> None:
    command = ["gemma", "-bfile", "X", "-outdir", ".", *flags]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


def gemma_hits(X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    """The variants whose Wald test passes Bonferroni's threshold, and the heritability."""
    with tempfile.TemporaryDirectory() as folder:
        write_study(folder, X, y)
        gemma(folder, "-gk", "1")
        gemma(folder, "-k", "result.cXX.txt", "-lmm", "1")
        rows = [line.split() for line in Path(folder, "result.assoc.txt").read_text().splitlines()]
        log = Path(folder, "result.log.txt").read_text()
    hits = [int(row[1][3:]) - 1 for row in rows[1:] if float(row[-1]) < 0.05 / (len(rows) - 1)]
    return np.array(hits, int), float(log.split("pve estimate in the null model =")[1].split()[0])


def power() -> None:
    """Three loci that explain 5% each: those found by a variant with an r^2 over 0.5"""
    for share in 0.4, 0.0:
        counts = []
        gaps = []
        for seed in range(FIRST_SEED, FIRST_SEED + RUNS // 2):
            X, y, rng = polygenic(seed, share)
            unit = (X - X.mean(axis=0)) / X.std(axis=0)
            true = rng.choice(X.shape[1], 3, replace=False)
            y = y + unit[:, true] @ rng.choice([-1, 1], 3) * np.sqrt(0.05 / 0.85)
            linkage = (unit[:, true].T @ unit / len(X)) ** 2
            result = jaxpic.discover(X, y, kinship="auto", key=seed)
            hits, heritability = gemma_hits(X, y)
            gaps.append(abs(result.heritability - heritability))
            pure = [signal.members for signal in result.signals if not signal.diffuse]
            counts.append(
                [
                    np.sum((linkage[:, result.selected] > 0.5).any(axis=1)),
                    np.sum((linkage[:, hits] > 0.5).any(axis=1)),
                    np.any(linkage[:, result.selected].max(axis=0) < 0.1),
                    np.any(linkage[:, hits].max(axis=0) < 0.1),
                    sum(np.isin(true, members).any() for members in pure),
                    len(pure),
                ]
            )
        ours, theirs, false, their_false, covering, sets = np.sum(counts, axis=0)
        print(f"  the rest {share:.0%} polygenic, {len(counts)} runs")
        print(f"    loci found: discover {ours}, GEMMA {theirs}, of {3 * len(counts)}")
        print(f"    runs with an unrelated variant: discover {false}, GEMMA {their_false}")
        print(f"    {covering} of {sets} sets hold a locus; h differs by at most {max(gaps):.1g}")


def intervals() -> None:
    """`infer` on two loci beside a polygenic trait: how often the 95% intervals cover"""
    covers = {"auto": [], None: []}
    for seed in range(FIRST_SEED, FIRST_SEED + RUNS):
        X, y, rng = polygenic(seed)
        true = rng.choice(X.shape[1], 2, replace=False)
        loci, X = X[:, true], np.delete(X, true, axis=1)
        slopes = np.append(np.zeros(X.shape[1]), 0.4 / loci.std(axis=0))
        y = y + loci @ slopes[-2:]
        for kinship, own in covers.items():
            with warnings.catch_warnings(action="ignore"):
                result = jaxpic.infer(X, y, covariates=loci, kinship=kinship, max_steps=2)
            low, high = result.intervals[result.mask].T
            own += list((low <= slopes[result.mask]) & (slopes[result.mask] <= high))
    for kinship, own in covers.items():
        print(f"  kinship={kinship}: {np.mean(own):.3f} of {len(own)} intervals", flush=True)


def families(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Families of ten sibs, and a polygenic trait with three loci."""
    rng = np.random.default_rng(0)
    parents = rng.random((2, 2, n // 10, p), np.float32) < rng.uniform(0.1, 0.5, p)
    X = np.zeros((n, p), np.float32)
    for first, second in parents:
        from_first = rng.random((n, p), np.float32) < 0.5
        X += np.where(from_first, first.repeat(10, axis=0), second.repeat(10, axis=0))
    value = X @ rng.normal(size=p).astype(np.float32)
    return X, value / value.std() + 0.4 * X[:, :: p // 3][:, :3].sum(axis=1) + rng.normal(size=n)


def from_files(folder: str) -> list[float]:
    y = np.loadtxt(f"{folder}/X.fam", usecols=5)
    call = partial(jaxpic.discover, f"{folder}/X.bed", y, kinship=f"{folder}/result.cXX.txt")
    return [seconds(call), seconds(call)]


def speed() -> None:
    """2,000 samples by 10,000 markers, from a .bed file and GEMMA's matrix; medians of three"""
    with tempfile.TemporaryDirectory() as folder:
        write_study(folder, *families(2000, 10_000))
        gemma(folder, "-gk", "1")
        times = [
            [
                *in_fresh_process("benchmarks.related", f"from_files({folder!r})"),
                seconds(lambda: gemma(folder, "-k", "result.cXX.txt", "-lmm", "1")),
            ]
            for _ in range(3)
        ]
    first, warm, theirs = np.median(times, axis=0)
    print(f"  discover: first call {first:.1f} s, warm {warm:.1f} s; gemma -lmm 1: {theirs:.1f} s")


def large_call() -> list[float]:
    X, y = families(10_000, 10_000)
    return [seconds(lambda: jaxpic.discover(X, y, kinship="auto")), process_megabytes("VmHWM")]


def memory() -> None:
    """10,000 samples by 10,000 markers"""
    taken, peak = in_fresh_process("benchmarks.related", "large_call()")
    print(f"  {taken:.0f} s, and a peak of {peak / 1000:.1f} GB for the whole process")


def check() -> None:
    """What the check for related rows costs, as a share of a warm call on unrelated genotypes"""
    rng = np.random.default_rng(0)
    for n, p in (200, 200), (600, 1500), (2000, 10_000), (20_000, 1000):
        X = rng.binomial(2, 0.3, (n, p)).astype(np.float32)
        y = rng.normal(size=n)
        calls = {
            "check": partial(note_relatedness, prepare(X, y, DataOptions()).inputs),
            "call": partial(jaxpic.discover, X, y),
        }
        times = race(calls, 3)
        print(f"  {n:,} x {p:,}: {times['check'] / times['call']:.1%} of {times['call']:.2f} s")


if __name__ == "__main__":
    main(level, power, intervals, speed, memory, check)
