"""Genotypes on disk, with ten signals and N = 1,000: a million of 2,000 people, and a biobank.

The biobank has as many variants as the variable VARIANTS says, at 25 kB each. It needs `plink2`.
"""

import os
import subprocess
import tempfile
import threading
from pathlib import Path

import bed_reader
import numpy as np

import jaxpic
from benchmarks.harness import (
    BESIDE,
    HERE,
    in_fresh_process,
    main,
    process_megabytes,
    seconds,
    timed,
)

VARIANTS = int(os.environ.get("VARIANTS", 100_000))


def write_bed(path: Path, n: int, p: int) -> None:
    """Alleles at a frequency of 0.3, with 1% of the genotypes missing. 4 must divide n."""
    rng = np.random.default_rng(0)
    codes = rng.choice(4, (2**16, 4), p=[0.09 * 0.99, 0.01, 0.42 * 0.99, 0.49 * 0.99])
    table = (codes << np.arange(0, 8, 2)).sum(axis=1).astype(np.uint8)  # of random bytes
    with path.open("wb") as file:
        file.write(b"\x6c\x1b\x01")
        for first in range(0, p * n // 4, 2**24):
            size = min(2**24, p * n // 4 - first)
            file.write(table[np.frombuffer(rng.bytes(2 * size), np.uint16)].tobytes())
    path.with_suffix(".bim").write_text("".join(f"1 v{j} 0 {j + 1} A C\n" for j in range(p)))
    path.with_suffix(".fam").write_text("".join(f"f{i} i{i} 0 0 0 -9\n" for i in range(n)))


def response(path: Path | str, explained: float) -> tuple[np.ndarray, np.ndarray]:
    """y, of which ten evenly spaced variants explain this share, and their positions."""
    bed = bed_reader.open_bed(path)
    signals = np.arange(10) * (bed.sid_count // 10)
    mean = np.nan_to_num(bed.read(np.s_[:, signals]), nan=0.6).sum(axis=1)
    noise = mean.std() * np.sqrt(1 / explained - 1)
    return mean + np.random.default_rng(1).normal(0, noise, len(mean)), signals


def from_disk(path: str, method: str, options: dict, explained: float) -> list[float]:
    """The peak counts the whole process, JAX included, but no page of a mapped file."""
    y, signals = response(path, explained)
    peak = [0.0]
    done = threading.Event()

    def sample() -> None:
        while not done.wait(0.02):
            peak[0] = max(peak[0], process_megabytes("RssAnon"))

    threading.Thread(target=sample, daemon=True).start()
    run = getattr(jaxpic, method)
    taken, result = timed(run, path, y, missing="mean", **options)
    done.set()
    return [taken, peak[0], result.mask[signals].sum(), result.size]


def measure(
    path: Path, method: str, explained: float = 0.75, root: Path | str = HERE, **options: str
) -> None:
    call = f"from_disk{(str(path), method, options, explained)}"
    taken, peak, found, size = in_fresh_process("benchmarks.large", call, root)
    name = ", ".join([method, *options.values(), *["beside"] * (root != HERE)])
    print(f"  {name}: {taken:.1f} s, {peak:.0f} MB, {found:.0f} of 10 among {size:.0f}", flush=True)


def million() -> None:
    """discover on a .bed file of 2,000 x 1,000,000 in the page cache; first calls"""
    with tempfile.TemporaryDirectory() as folder:
        write_bed(path := Path(folder, "X.bed"), 2000, 10**6)
        measure(path, "discover")
        if BESIDE:
            measure(path, "discover", root=BESIDE)


def million_pic() -> None:
    """the same for pic"""
    with tempfile.TemporaryDirectory() as folder:
        write_bed(path := Path(folder, "X.bed"), 2000, 10**6)
        measure(path, "pic")
        measure(path, "pic", draws="structured")


def read_and_decode(path: Path) -> None:
    bed = bed_reader.open_bed(path)
    for first in range(0, VARIANTS, 40):
        bed.read(np.s_[:, first : first + 40])


def biobank() -> None:
    """discover on 100,000 rows, beside one read of the file and PLINK 2's regressions"""
    with tempfile.TemporaryDirectory() as folder:
        write_bed(path := Path(folder, "X.bed"), 100_000, VARIANTS)
        print(f"  {VARIANTS:,} variants, in {path.stat().st_size / 1e9:.1f} GB")
        print(f"  bed-reader, to float32: {seconds(lambda: read_and_decode(path)):.1f} s")
        measure(path, "discover", explained=0.02)
        lines = (f"f{i} i{i} {value}\n" for i, value in enumerate(response(path, 0.02)[0]))
        Path(folder, "y.txt").write_text("#FID IID y\n" + "".join(lines))
        command = ["plink2", "--bfile", "X", "--pheno", "y.txt", "--glm", "allow-no-covars"]
        taken = seconds(
            lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True)
        )
        print(f"  plink2 --glm: {taken:.1f} s")


if __name__ == "__main__":
    main(million, million_pic, biobank)
