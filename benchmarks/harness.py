"""Timing, memory and the command line that the benchmarks share."""

import argparse
import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np
from threadpoolctl import threadpool_info

T = TypeVar("T")

BESIDE = os.environ.get("BESIDE")  # The folder of another checkout, to measure beside this one.
HERE = Path(__file__).parents[1]


def race(contenders: dict[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """Median seconds of warm calls. Contenders take turns, so that drift affects all alike."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds + 1):
        for name, run in contenders.items():
            time.sleep(0.2)  # Lets the last contender's spinning threads go to sleep.
            times[name].append(seconds(run))
    return {name: statistics.median(taken[1:]) for name, taken in times.items()}


def timed(run: Callable[..., T], *arguments: object, **options: object) -> tuple[float, T]:
    """The seconds of a call, and what it returns."""
    start = time.perf_counter()
    result = run(*arguments, **options)
    return time.perf_counter() - start, result


def seconds(run: Callable[[], object]) -> float:
    return timed(run)[0]


def show(times: dict[str, float], ours: str = "jaxpic") -> None:
    for name, taken in times.items():
        print(f"  {name:<44}{taken:>12.3f} s{taken / times[ours]:>11.2f} x {ours}")


def in_fresh_process(module: str, call: str, root: Path | str = HERE) -> list[float]:
    """The numbers that `call`, a function call in `module`, returns in a new interpreter.

    It uses the jaxpic of the checkout `root`.
    """
    code = f"import sys; sys.path.insert(0, {str(root)!r}); import jaxpic; del sys.path[0]; "
    code += f"from {module} import *; print(*{call})"
    done = subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, check=True)
    return [float(word) for word in done.stdout.split()]


def process_megabytes(field: str) -> float:
    """A figure of this process from Linux: VmRSS for its memory now, VmHWM for the peak."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def idle_megabytes() -> float:
    """The memory of this process with JAX's back end started."""
    jax.numpy.ones(3).sum().block_until_ready()
    return process_megabytes("VmRSS")


def stolen_seconds() -> float:
    """How long Linux has been kept waiting for its cores. Much of that spoils a timing."""
    stat = Path("/proc/stat")
    return int(stat.read_text().split()[8]) / os.sysconf("SC_CLK_TCK") if stat.exists() else 0.0


def equal_signals(
    n: int, p: int, seed: int = 0, explained: float = 0.75
) -> tuple[np.ndarray, np.ndarray]:
    """Float32 normal columns, of which ten evenly spaced ones give this R^2."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p), dtype=np.float32)
    noise = np.sqrt(np.float32(10 / explained - 10)) * rng.standard_normal(n, dtype=np.float32)
    return X, X[:, np.arange(10) * (p // 10)].sum(axis=1) + noise


def main(*cases: Callable[[], None]) -> None:
    by_name = {case.__name__: case for case in cases}
    parser = argparse.ArgumentParser()
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(by_name)}; all by default")
    chosen = parser.parse_args().cases or list(by_name)
    if unknown := set(chosen) - set(by_name):
        parser.error(f"no such case: {', '.join(unknown)}")
    device = jax.devices()[0].device_kind
    print(f"{device}, {os.cpu_count()} cores, {platform.machine()}, JAX {jax.__version__}")
    kernels = {pool.get("architecture") for pool in threadpool_info() if pool["user_api"] == "blas"}
    print(f"BLAS kernel: {', '.join(map(str, kernels))}")
    for name in chosen:
        print(f"\n{name}: {by_name[name].__doc__}", flush=True)
        start, stolen = time.perf_counter(), stolen_seconds()
        by_name[name]()
        taken = time.perf_counter() - start
        share = (stolen_seconds() - stolen) / taken / (os.cpu_count() or 1)
        print(f"  ({taken:.0f} s in all; other virtual machines took {share:.0%} of the cores)")
