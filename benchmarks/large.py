"""Linear PIC on a million genotypes on disk: n = 2,000, ten signals, N = 1,000."""

import tempfile
import threading
from pathlib import Path

import bed_reader
import numpy as np

import jaxpic
from benchmarks.harness import BESIDE, HERE, in_fresh_process, main, process_megabytes, seconds

n, p = 2000, 10**6


def write_genotypes(path: Path, p: int, by_column: bool) -> None:
    X = np.lib.format.open_memmap(path, "w+", np.int8, (n, p), fortran_order=by_column)
    rng = np.random.default_rng(0)
    for first in range(0, p, 10_000):
        alleles = np.frombuffer(rng.bytes(2 * n * 10_000), np.uint8).reshape(2, 10_000, n) < 77
        X[:, first : first + 10_000] = alleles.sum(axis=0, dtype=np.int8).T
    X.flush()


def write_bed(X: np.ndarray, path: Path) -> None:
    """The same genotypes with 1% missing."""
    rng, p = np.random.default_rng(0), X.shape[1]
    with bed_reader.create_bed(path, n, p) as writer:
        for first in range(0, p, 10_000):
            part = np.array(X[:, first : first + 10_000].T, order="C")
            part.ravel()[rng.integers(part.size, size=part.size // 100)] = -127
            for variant in part:
                writer.write(variant)


def from_disk(path: str, suffix: str) -> list[float]:
    """The peak counts the whole process, JAX included, but no page of a mapped file."""
    X, peak, done = np.load(path, mmap_mode="r"), [0.0], threading.Event()
    signals = np.arange(10) * (X.shape[1] // 10)
    mean = X[:, signals].sum(axis=1)
    y = mean + np.random.default_rng(1).normal(0, mean.std() / np.sqrt(3), n)  # R^2 = 0.75
    X = X if suffix == ".npy" else Path(path).with_suffix(suffix)

    def sample() -> None:
        while not done.wait(0.02):
            peak[0] = max(peak[0], process_megabytes("RssAnon"))

    threading.Thread(target=sample, daemon=True).start()
    results = []
    taken = seconds(lambda: results.append(jaxpic.pic(X, y)))
    done.set()
    return [taken, peak[0], results[0].mask[signals].sum(), results[0].size, len(results[0].order)]


def measure(name: str, path: Path, suffix: str = ".npy", root: Path | str = HERE) -> None:
    call = f"from_disk{(str(path), suffix)}"
    taken, peak, found, size, steps = in_fresh_process("benchmarks.large", call, root)
    print(
        f"  {name}: {taken:.1f} s, {peak:.0f} MB, {found:.0f} of 10 among {size:.0f} selected, "
        f"{steps:.0f} steps",
        flush=True,
    )


def by_column() -> None:
    """first calls, with the file in the page cache; it needs 2.5 GB of temporary space"""
    with tempfile.TemporaryDirectory() as folder:
        write_genotypes(path := Path(folder) / "X.npy", p, True)
        measure("int8", path)
        if BESIDE:
            measure("int8, beside", path, root=BESIDE)
        write_bed(np.load(path, mmap_mode="r"), path.with_suffix(".bed"))
        measure(".bed with 1% missing", path, ".bed")


def by_row() -> None:
    """the same for int8 that is stored row by row"""
    with tempfile.TemporaryDirectory() as folder:
        write_genotypes(path := Path(folder) / "X.npy", p, False)
        measure("int8", path)


if __name__ == "__main__":
    main(by_column, by_row)
