"""How long large jobs of `discover` and `scan` take. `large` has those on disk."""

import os
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import expit

import jaxpic
from benchmarks.harness import (
    BESIDE,
    HERE,
    equal_signals,
    in_fresh_process,
    main,
    process_megabytes,
    race,
    seconds,
    show,
)

CORES = os.cpu_count()


def quickest(calls: dict[str, Callable[[], object]], count: int = 4) -> dict[str, float]:
    """Each contender's best of some calls in a row.

    Memory that has lain idle can be slow to get back on a virtual machine. abess asks for so much
    that taking turns would nearly treble its time.
    """
    return {name: min(seconds(call) for _ in range(count)) for name, call in calls.items()}


def linear() -> None:
    """n = 2,000, p = 20,000, float32, ten signals. abess gets float64 by column, as it likes"""
    from abess import LinearRegression

    for explained in 0.75, 0.5:
        X, y = equal_signals(2000, 20_000, explained=explained)
        theirs = np.asfortranarray(X, float), y.astype(float)
        calls = {
            "discover": partial(jaxpic.discover, X, y),
            "discover, on abess's float64": partial(jaxpic.discover, *theirs),
            "discover, independent draws": partial(jaxpic.discover, X, y, draws="independent"),
            "abess": partial(LinearRegression(thread=CORES).fit, *theirs),
        }
        print(f"  R^2 = {explained}; first call {seconds(calls['discover']):.1f} s")
        show(quickest(calls), "discover")


def logistic() -> None:
    """n = 2,000, p = 5,000, ten slopes of 0.5"""
    from abess import LogisticRegression

    X, _ = equal_signals(2000, 5000)
    y = np.random.default_rng(1).random(2000) < expit(X[:, ::500].sum(axis=1) / 2)
    theirs = np.asfortranarray(X, float), y.astype(float)
    calls = {
        "discover": partial(jaxpic.discover, X, y),
        "abess": partial(LogisticRegression(thread=CORES).fit, *theirs),
    }
    print(f"  first call {seconds(calls['discover']):.1f} s")
    show(quickest(calls, 2), "discover")


def peak_megabytes() -> list[float]:
    jaxpic.discover(*equal_signals(2000, 20_000))
    return [process_megabytes("VmHWM")]


def rows() -> None:
    """ten times the rows at p = 20,000, and the peak of memory at 2,000 rows"""
    calls = {
        f"{n:,} rows": partial(jaxpic.discover, *equal_signals(n, 20_000)) for n in (2000, 20_000)
    }
    show(race(calls, 3), "2,000 rows")
    for root in filter(None, [HERE, BESIDE]):
        (peak,) = in_fresh_process("benchmarks.speed", "peak_megabytes()", root)
        print(f"  {peak:.0f} MB{', beside' * (root != HERE)}")


def trait_seconds(labelled: bool) -> tuple[float, float]:
    """The seconds of a first scan, and the peak of memory."""
    rng = np.random.default_rng(0)
    X, Y = (rng.standard_normal((500, size), dtype=np.float32) for size in (20_000, 1000))
    Y[:, ::10] += 0.35 * X[:, rng.integers(20_000, size=(100, 2))].sum(axis=2)
    return seconds(lambda: jaxpic.scan(X, Y > 0 if labelled else Y)), process_megabytes("VmHWM")


def traits() -> None:
    """1,000 responses, a tenth with two effects, against 20,000 columns at n = 500; first calls"""
    runs = {
        "gaussian": (False, HERE),
        "binomial": (True, HERE),
        "gaussian, beside": (False, BESIDE),
    }
    for name, (labelled, root) in runs.items():
        if root:
            taken, peak = in_fresh_process("benchmarks.speed", f"trait_seconds({labelled})", root)
            print(f"  {name}: {taken:.1f} s, {peak:.0f} MB", flush=True)


if __name__ == "__main__":
    main(linear, logistic, rows, traits)
