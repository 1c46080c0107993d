"""A scan beside tensorQTL, and its error rates on real data.

The data is Debian's qtltools-example. tensorQTL and pandas-plink come from PyPI; if they are in
another environment, name its interpreter in TENSORQTL_PYTHON.
"""

import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from scipy.stats import false_discovery_control, zscore

import jaxpic
from benchmarks.finemapping import EXAMPLES
from benchmarks.harness import in_fresh_process, main, process_megabytes, seconds
from jaxpic.inputs.arrays import Named
from jaxpic.methods.discover.fakes import Fakes
from jaxpic.readers.request import Request
from jaxpic.readers.responses import read_scan

FILES = "genotypes.chr22.vcf.gz", "genes.50percent.chr22.bed.gz", "genes.covariates.pc50.txt.gz"
JOBS = int(os.environ.get("JOBS", 10))
ROUNDS = int(os.environ.get("ROUNDS", 3))


@cache
def unpacked() -> tempfile.TemporaryDirectory:
    folder = tempfile.TemporaryDirectory()
    with tarfile.open(EXAMPLES) as archive:
        for member in archive:
            if (name := Path(member.name).name) in FILES:
                Path(folder.name, name).write_bytes(archive.extractfile(member).read())
    return folder


def paths() -> list[Path]:
    return [Path(unpacked().name, name) for name in FILES]


@cache
def example() -> dict[str, np.ndarray]:
    """The job as arrays in memory, which is how tensorQTL takes it."""
    genotypes, genes, covariates = paths()
    job = read_scan(Request([genotypes], genes, covar=[covariates]), [], None)
    X, Y = job["X"].source, job["Y"]
    return {
        "X": X.read(np.arange(X.shape[1])),
        "Y": np.column_stack([Y.read(j).values for j in range(Y.shape[1])]),
        "C": np.column_stack([column.values for column in job["covariates"].values()]),
        "windows": np.column_stack([job["windows"]["first"], job["windows"]["last"]]),
        "variants": np.array(X.names),
        "positions": np.array(X.variants.positions),
        "genes": np.array(Y.names),
        "sites": np.loadtxt(genes, int, usecols=2),
    }


def scan_example(Y: np.ndarray | None = None, **options):
    data = example()
    X, Y = Named(data["X"], data["variants"]), data["Y"] if Y is None else Y
    shared = {"windows": data["windows"], "covariates": data["C"], "missing": "mean"}
    return jaxpic.scan(X, Named(Y, data["genes"]), **shared, **options)


def first_and_warm() -> tuple[float, float, float]:
    example()
    return seconds(scan_example), seconds(scan_example), process_megabytes("VmHWM")


def run_tensorqtl(seed: int) -> dict[str, np.ndarray]:
    python = os.environ.get("TENSORQTL_PYTHON", sys.executable)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/data.npz", **example())
        job = Path(__file__).with_name("tensorqtl_job.py")
        subprocess.run([python, job, folder, str(seed)], check=True, stdout=subprocess.DEVNULL)
        return dict(np.load(f"{folder}/found.npz"))


def run_command() -> None:
    genotypes, genes, covariates = paths()
    flags = ["--pheno", genes, "--covar", covariates, "--quiet", "--no-cache"]
    command = [sys.executable, "-m", "jaxpic", "scan", genotypes, *flags]
    subprocess.run(command, check=True, capture_output=True)


def qtl() -> None:
    """608 genes against windows of 1 Mb each way; 358 samples, 53 covariates, N = 1,000"""
    peers, ours, commands = [], [], []
    for seed in range(ROUNDS):
        peers.append(run_tensorqtl(seed))
        ours.append(in_fresh_process("benchmarks.scan", "first_and_warm()"))
        commands.append(seconds(run_command))
    (first, warm, peak), parts = np.median(ours, 0), np.median([p["seconds"] for p in peers], 0)
    peer = statistics.median(p["seconds"].sum() for p in peers)
    print(f"  tensorQTL {peer:.1f} s: map_cis {parts[0]:.1f}, map_independent {parts[1]:.1f}")
    print(
        f"  scan, first call {first:.1f} s ({peer / first:.2f} x), warm {warm:.1f} s, {peak:.0f} MB"
    )
    print(f"  the command, with import and reading {statistics.median(commands):.1f} s")
    _compare(scan_example(), peers)


def _compare(result, peers: list[dict[str, np.ndarray]]) -> None:
    passed = [false_discovery_control(peer["pvalues"]) <= 0.05 for peer in peers]
    signals, missed = result.to_frame(), passed[0] & ~result.passed
    for own, peer in zip(passed, peers, strict=True):
        both = np.sum(own & result.passed)
        print(
            f"  tensorQTL: {own.sum()} genes, {len(peer['signals'])} signals; {both} of them "
            f"({both / own.sum():.1%}) are ours, and {np.sum(own & passed[0])} its first seed's"
        )
    print(f"  scan: {result.passed.sum()} genes, {len(signals)} signals")
    shared = [(gene, name) for gene, name in peers[0]["signals"] if result[gene].signals]
    held = sum(any(name in s.names for s in result[gene].signals) for gene, name in shared)
    print(f"  {held} of its {len(shared)} variants for genes that both pass lie in our sets")
    print(f"  q-values of the genes that we miss: {np.sort(result.qvalues[missed]).round(2)}")
    shares = Fakes.shares

    def permutations_twice(self, fits, count):
        return [each[[0, 0]] for each in shares(self, fits, count)]

    Fakes.shares = permutations_twice
    alone = scan_example(max_steps=0).passed
    Fakes.shares = shares
    print(
        f"  without sign flips: {alone.sum()} genes, and {np.sum(alone & missed)} of those missed"
    )


def shuffled() -> None:
    """The job with each gene's rows shuffled, JOBS times: the share of p-values below a level"""
    rng, pvalues = np.random.default_rng(0), []
    for key in range(JOBS):
        Y = rng.permuted(example()["Y"], axis=0)
        pvalues.append(scan_example(Y, key=key, fdr=1e-9).pvalues)
    pvalues = np.array(pvalues)
    for level in 0.5, 0.1, 0.05, 0.01, 1e-3, 5e-4, 2e-4, 1e-4:
        below = np.sum(pvalues <= level)
        print(f"  {level:<8g}{below / pvalues.size:>10.5f}  ({below:,} of {pvalues.size:,})")
    least = false_discovery_control(pvalues, axis=1).min(axis=1)
    print(f"  jobs in which any gene passes at 0.05: {np.sum(least <= 0.05)} of {len(least)}")


def planted() -> None:
    """Shuffled genes, of which a third get one variant that explains 5%; JOBS jobs"""
    rng, data, rates = np.random.default_rng(0), example(), []
    for key in range(JOBS):
        Y, true = zscore(rng.permuted(data["Y"], axis=0)), rng.random(len(data["genes"])) < 1 / 3
        sources = rng.integers(*data["windows"][true].T)
        Y[:, true] += np.sqrt(0.05 / 0.95) * np.nan_to_num(zscore(data["X"][:, sources]))
        qvalues = scan_example(Y, key=key, fdr=1e-9).qvalues
        passed = qvalues <= np.array([[0.05], [0.2]])
        rates.append(
            [passed[:, ~true].sum(axis=1) / passed.sum(axis=1), passed[:, true].mean(axis=1)]
        )
    for fdr, (false, power) in zip([0.05, 0.2], np.mean(rates, axis=0).T, strict=True):
        print(f"  fdr {fdr}: false discovery rate {false:.3f}, power {power:.2f}")


if __name__ == "__main__":
    main(qtl, shuffled, planted)
