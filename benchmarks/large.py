"""Linear PIC on int8 genotypes on disk: n = 2,000, ten signals, N = 1,000."""

import tempfile
import threading
from pathlib import Path

import numpy as np

import jaxpic
from benchmarks.harness import in_fresh_process, main, process_megabytes, race, seconds

n = 2000


def write_genotypes(path: Path, p: int, by_column: bool) -> None:
    X = np.lib.format.open_memmap(path, "w+", np.int8, (n, p), fortran_order=by_column)
    rng = np.random.default_rng(0)
    for first in range(0, p, 10_000):
        alleles = np.frombuffer(rng.bytes(2 * n * 10_000), np.uint8).reshape(2, 10_000, n) < 77
        X[:, first : first + 10_000] = alleles.sum(axis=0, dtype=np.int8).T
    X.flush()


def response(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With R^2 = 0.75, and the columns that it depends on."""
    signals = np.arange(10) * (X.shape[1] // 10)
    mean = X[:, signals].sum(axis=1)
    return mean + np.random.default_rng(1).normal(0, mean.std() / np.sqrt(3), n), signals


def from_disk(path: str) -> list[float]:
    """The peak counts the whole process, JAX included, but no page of a mapped file."""
    X, peak, done = np.load(path, mmap_mode="r"), [0.0], threading.Event()
    y, signals = response(X)

    def sample() -> None:
        while not done.wait(0.02):
            peak[0] = max(peak[0], process_megabytes("RssAnon"))

    threading.Thread(target=sample, daemon=True).start()
    jaxpic.pic(X, y, max_steps=1 if X.shape[1] > 100_000 else None)  # Compiles most kernels.
    results = []
    taken = seconds(lambda: results.append(jaxpic.pic(X, y)))
    done.set()
    return [taken, peak[0], results[0].mask[signals].sum(), results[0].size, len(results[0].order)]


def in_memory(path: str) -> list[float]:
    X = np.load(path)
    y, wide = response(X)[0], X.astype(np.float32)
    times = race({"int8": lambda: jaxpic.pic(X, y), "float32": lambda: jaxpic.pic(wide, y)})
    return [*times.values(), len(jaxpic.pic(X, y).order)]


def streamed() -> None:
    """single warm calls, with the file in the page cache; it needs 2 GB of temporary space"""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "X.npy"
        write_genotypes(path, 20_000, True)
        *times, steps = in_fresh_process(__spec__.name, f"in_memory({str(path)!r})")
        narrow, wide = (1e6 * taken / 20_000 for taken in times)
        print(
            f"  in memory, p = 20,000, {steps:.0f} steps: {narrow:.0f} us a column as int8, "
            f"{wide:.0f} as float32"
        )
        for p, order in (10**4, "column"), (10**5, "column"), (10**6, "column"), (10**6, "row"):
            write_genotypes(path, p, order == "column")
            taken, peak, found, size, steps = in_fresh_process(
                __spec__.name, f"from_disk({str(path)!r})"
            )
            each = 1e6 * taken / p
            print(
                f"  p = {p:,} by {order}: {taken:.1f} s, {each:.0f} us a column "
                f"({each / narrow:.2f} x int8, {each / wide:.2f} x float32), {peak:.0f} MB, "
                f"{found:.0f} of 10 among {size:.0f} selected, {steps:.0f} steps"
            )


if __name__ == "__main__":
    main(streamed)
