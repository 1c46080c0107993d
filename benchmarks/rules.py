"""FSR and cross-validated forward selection beside their baselines."""

import numpy as np
from sklearn.feature_selection import SequentialFeatureSelector
from sklearn.linear_model import LinearRegression

import jaxpic
from benchmarks.harness import (
    equal_signals,
    in_fresh_process,
    main,
    process_megabytes,
    race,
    seconds,
    show,
    timed,
)
from tests.twins import fsr as twin


def fsr() -> None:
    """n = 150, p = 21, 500 replicates"""
    X, y, _ = jaxpic.datasets.two_clusters()

    def loop() -> np.ndarray:
        rng, basis = np.random.default_rng(0), np.linalg.qr(X - X.mean(axis=0))[0]
        permuted = (rng.permutation(X) for _ in range(500))
        pseudos = [Z - basis @ (basis.T @ Z) for Z in permuted]
        return twin.rates(X, y, pseudos, np.linspace(0.002, 0.5, 250), "er")

    show(race({"jaxpic": lambda: jaxpic.fsr(X, y), "NumPy loop": loop}, 7))


def cross_validation() -> None:
    """n = 500, p = 100, 5 folds"""
    X, y = (a.astype(float) for a in equal_signals(500, 100))
    times = race({"jaxpic": lambda: jaxpic.forward(X, y, stop="cv")})
    for name, tol in ("half the columns, its default", None), ("until no gain", 1e-9):
        peer = SequentialFeatureSelector(LinearRegression(), tol=tol)
        times[f"scikit-learn, {name}"] = seconds(lambda peer=peer: peer.fit(X, y))
    show(times)


def footprint() -> list[float]:
    X, y = equal_signals(500, 10_000)
    taken, result = timed(jaxpic.fsr, X, y)
    return [taken, process_megabytes("VmHWM"), result.size]


def wide_fsr() -> None:
    """n = 500, p = 10,000, 500 replicates; one first call"""
    taken, peak, size = in_fresh_process(__spec__.name, "footprint()")
    print(f"  {taken:.0f} s, {peak:.0f} MB for the whole process, {size:.0f} selected")


if __name__ == "__main__":
    main(fsr, cross_validation, wide_fsr)
