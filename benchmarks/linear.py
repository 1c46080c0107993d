"""Linear PIC beside its baselines: whole warm calls from NumPy input, N = 1,000."""

from functools import partial
from unittest.mock import patch

import numpy as np
from abess import LinearRegression
from sklearn.linear_model import LassoCV, OrthogonalMatchingPursuitCV

import jaxpic
from benchmarks.harness import (
    BESIDE,
    equal_signals,
    idle_megabytes,
    in_fresh_process,
    main,
    process_megabytes,
    race,
    seconds,
    show,
)

N = 1000


def batched_numpy(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """PIC with one product per step for all permutations, until all have stopped."""
    n, p = X.shape
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(n), (N, 1)), axis=1)
    X, residual = X - X.mean(axis=0), y - y.mean()
    squares, basis = np.einsum("ij,ij->j", X, X), np.zeros((n, 0), X.dtype)
    stops, alive = np.zeros(N, int), np.ones(N, bool)
    while alive.any() and basis.shape[1] < min(p, n - 2):
        lengths = np.sqrt(squares)
        real = np.abs(residual @ X) / lengths
        moved = residual[orders]
        moved -= (moved @ basis) @ basis.T
        alive &= (np.abs(moved @ X) / lengths).max(axis=1) < real.max()
        stops += alive
        best = real.argmax()
        q = X[:, best] - basis @ (X[:, best] @ basis)
        q /= np.linalg.norm(q)
        basis, residual = np.column_stack([basis, q]), residual - q * (q @ residual)
        squares -= (q @ X) ** 2
        squares[best] = np.inf
    return stops


def literal(X: np.ndarray, y: np.ndarray, seed: int) -> int:
    """One permutation as the thesis states it: build the copy, and orthogonalise both."""
    real, residual = X - X.mean(axis=0), y - y.mean()
    copies = real, real[np.random.default_rng(seed).permutation(len(y))]
    entered: list[int] = []
    while True:
        lengths = np.sqrt(np.einsum("ij,ij->j", real, real))
        lengths[entered] = np.inf
        true, fake = (np.abs(residual @ copy) / lengths for copy in copies)
        if fake.max() >= true.max():
            return len(entered)
        entered.append(int(true.argmax()))
        units = [copy[:, entered[-1]] / lengths[entered[-1]] for copy in copies]
        residual = residual - units[0] * (units[0] @ residual)
        for copy, q in zip(copies, units, strict=True):
            copy -= np.outer(q, q @ copy)


def exhaustive() -> None:
    """n = 1,000, p = 20,000, exhaustive=True, 10 steps"""
    X, y = equal_signals(1000, 20_000)
    moved, out = X[:, :N].T.copy(), np.empty((N, X.shape[1]), X.dtype)

    def products() -> None:
        for _ in range(10):
            np.matmul(moved, X, out=out)

    def ours() -> None:
        assert len(jaxpic.pic(X, y, exhaustive=True, max_steps=10).order) == 10

    show(race({"jaxpic": ours, "ten bare products": products}, 9), "ten bare products")


def unscreened(X: np.ndarray, y: np.ndarray) -> None:
    with patch("jaxpic.methods.pic.run.bfloat16_pays", lambda _: False):
        jaxpic.pic(X, y)


def warm(n: int, p: int, explained: float) -> list[float]:
    X, y = equal_signals(n, p, explained=explained)
    return [*race({"": lambda: jaxpic.pic(X, y)}, 3).values()]


def wide() -> None:
    """n = 2,000, p = 20,000, defaults"""
    for explained in 0.75, 0.5:
        X, y = equal_signals(2000, 20_000, explained=explained)
        contenders = {
            "jaxpic": partial(jaxpic.pic, X, y),
            "jaxpic, without bfloat16": partial(unscreened, X, y),
            "jaxpic, float64": partial(jaxpic.pic, X.astype(float), y),
            "abess": partial(LinearRegression().fit, X, y),
            "abess, all cores": partial(LinearRegression(thread=0).fit, X, y),
            "OrthogonalMatchingPursuitCV": partial(
                OrthogonalMatchingPursuitCV(max_iter=40).fit, X, y
            ),
        }
        first, times = seconds(contenders["jaxpic"]), race(contenders, 3)
        if BESIDE:
            (times["beside"],) = in_fresh_process(
                __spec__.name, f"warm{(*X.shape, explained)}", BESIDE
            )
        result = jaxpic.pic(X, y)
        print(
            f"  R^2 = {explained}: {result.size} of {len(result.order)} steps; first {first:.1f} s"
        )
        show(times)


def slow_peers() -> None:
    """the same at R^2 = 0.75, beside baselines that are timed once"""
    X, y = equal_signals(2000, 20_000)
    times = race({"jaxpic": lambda: jaxpic.pic(X, y)})
    times["LassoCV"] = seconds(lambda: LassoCV().fit(X, y))
    sample = seconds(lambda: [literal(X, y, seed) for seed in range(3)])
    times["literal algorithm, from 3 permutations"] = sample / 3 * N
    show(times)


def tall() -> None:
    """n = 20,000, p = 200, defaults"""
    X, y = equal_signals(20_000, 200)
    show(race({"jaxpic": lambda: jaxpic.pic(X, y), "batched NumPy": lambda: batched_numpy(X, y)}))


def footprint(n: int, p: int, count: int) -> list[float]:
    idle = idle_megabytes()
    X, y = equal_signals(n, p)
    steps = len(jaxpic.pic(X, y, n_permutations=count).order)
    return [steps, X.nbytes / 1e6, process_megabytes("VmHWM") - idle]


def scaling() -> None:
    """time, and peak memory above an idle JAX with the caller's X counted, at 10x n, p and N"""
    sizes = [(2000, 20_000, N), (20_000, 20_000, N), (2000, 200_000, N), (2000, 20_000, 10 * N)]
    runs = {s: partial(jaxpic.pic, *equal_signals(*s[:2]), n_permutations=s[2]) for s in sizes}
    times = race(runs, 3)
    del runs
    print("       n        p        N   seconds  ratio  steps  peak MB  2 X + 500 MB")
    for size, taken in times.items():
        steps, copy, peak = in_fresh_process(__spec__.name, f"footprint{size}")
        shown = "".join(f"{number:>8,} " for number in size)
        shown += f"{taken:>9.2f}{taken / times[sizes[0]]:>7.1f}"
        print(f"{shown}{steps:>7.0f}{peak:>9.0f}{2 * copy + 500:>14.0f}", flush=True)


if __name__ == "__main__":
    main(exhaustive, wide, slow_peers, tall, scaling)
