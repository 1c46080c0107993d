"""The simulation tables of Lysen (2009), beside the printed values.

thesis_tables.csv holds tables A.1 to A.6 as printed. Their two rho blocks are swapped, so each is
compared with a simulation at the other rho. The printed cells are means of 50 runs, and a few
that were not legible are absent or nan.
"""

import csv
from collections import Counter
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxpic
from benchmarks.harness import main
from jaxpic.core.kernels import enable_x64
from jaxpic.core.subsets.sweep import forward_order

RUNS, PRINTED_RUNS = 50, 50
WIDE = {  # Table 6.1: the model error and the size.
    "PIC": (0.0021, 8.48),
    "RIC": (0.0021, 8.44),
    "mRIC": (0.0074, 16.1),
    "oracle": (0.0014, 8),
    "DS": (0.1639, 7),
    "DS-Gauss": (0.0308, 7),
    "DS, sigma = 1/3": (0.1639, 7),
    "DS-Gauss, sigma = 1/3": (0.0308, 7),
}


@partial(jax.jit, static_argnums=0)
def batched(steps: int, keys: jax.Array, X: jax.Array, y: jax.Array, mean: jax.Array) -> tuple:
    """For many data sets: PIC's size, each step's F, and each model's error."""

    def one(key: jax.Array, X: jax.Array, y: jax.Array, mean: jax.Array) -> tuple:
        X, y, mean, n = X - X.mean(axis=0), y - y.mean(), mean - mean.mean(), len(y)
        columns = jnp.column_stack([X, y])
        columns /= jnp.linalg.norm(columns, axis=0)
        order, rss = forward_order(columns.T @ columns, steps)
        F = -jnp.diff(rss, prepend=1) / rss * (n - 2 - jnp.arange(steps))
        basis = jnp.linalg.qr(X[:, order])[0]
        fits = jnp.pad(jnp.cumsum(basis * (y @ basis), axis=1), ((0, 0), (1, 0)))
        size = jaxpic.core.pic(key, X.astype(jnp.float32), y, max_steps=steps).size
        return size, F, jnp.mean((fits - mean[:, None]) ** 2, axis=0)

    return jax.lax.map(lambda data: one(*data), (keys, X, y, mean), batch_size=10)


def simulate(data: list, steps: int, others: dict) -> dict[str, np.ndarray]:
    """For each method, the model errors and the sizes (2, RUNS).

    `others` are called per data set.
    """
    X, y, coef = map(np.array, zip(*data, strict=True))
    (_, n, p), k, mean = X.shape, np.arange(1, steps + 1), np.einsum("bij,bj->bi", X, coef)
    with enable_x64(True):
        size, F, errors = map(
            np.asarray, batched(steps, jax.random.split(jax.random.key(0), RUNS), X, y, mean)
        )
    penalties = {"AIC": 2, "BIC": np.log(n), "RIC": 2 * np.log(p), "mRIC": 2 * np.log(p / k)}
    sizes = {name: np.cumprod(bar <= F, axis=1).sum(axis=1) for name, bar in penalties.items()}
    sizes |= {"PIC": size, "oracle": errors.argmin(axis=1)}
    results = {name: np.array([errors[np.arange(RUNS), s], s]) for name, s in sizes.items()}
    for name, method in others.items():
        fits = [method(*pair) for pair in zip(X, y, strict=True)]
        gaps = [np.var(fit.predict(x) - mu) for fit, x, mu in zip(fits, X, mean, strict=True)]
        results[name] = np.array([gaps, [fit.size for fit in fits]])
    return results


def cell(values: np.ndarray, printed: float, rounding: float) -> tuple[str, bool]:
    """Ours with its standard error, and whether the two agree within two standard errors."""
    spread = values.std(ddof=1)
    agrees = (
        abs(values.mean() - printed) <= 2 * spread * (1 / RUNS + 1 / PRINTED_RUNS) ** 0.5 + rounding
    )
    ours = f"{values.mean():.3g} ({spread / RUNS**0.5:.1g})"
    return f"{ours:>18} {printed:<7g}{' ' if agrees else '*'}", agrees


def appendix() -> None:
    """tables A.1 to A.6: ours (standard error), then the printed value; * beyond sampling error"""
    with (Path(__file__).parent / "thesis_tables.csv").open() as file:
        rows = list(csv.DictReader(file))
    others = {"FSR": jaxpic.fsr, "CV": partial(jaxpic.forward, stop="cv"), "Lasso": jaxpic.lasso}
    cells, agreed = Counter(), Counter()
    for n in 50, 150, 500:
        for label, rho in ("0", 0.7), ("0.7", 0.0):
            design = partial(jaxpic.datasets.two_clusters, n, rho=rho)
            results = [
                simulate([design(h=h, key=k) for k in range(RUNS)], 21, others) for h in range(5)
            ]
            print(f"\n  n = {n}, rho = {rho} (printed as {label}), H0 to H4")
            for row in rows:
                if (row["n"], row["rho"]) == (str(n), label) and row["method"] in results[0]:
                    which = ["error", "size"].index(row["measure"])
                    shown = [
                        cell(
                            results[h][row["method"]][which], float(row[f"H{h}"]), [5e-5, 0][which]
                        )
                        for h in range(5)
                    ]
                    print(f"  {row['measure']:<6}{row['method']:<7}", *(text for text, _ in shown))
                    for group in "all", row["method"], f"n = {n}, rho = {rho}":
                        cells[group] += sum(row[f"H{h}"] != "nan" for h in range(5))
                        agreed[group] += sum(agrees for _, agrees in shown)
    print(
        "\n  Cells within sampling error:",
        *(f"{g}: {agreed[g]}/{cells[g]}" for g in cells),
        sep="\n    ",
    )


def wide() -> None:
    """table 6.1: the model error and the size"""
    others = {}
    for label, sigma in ("", 1 / 9), (", sigma = 1/3", 1 / 3):  # What the penalty assumes.
        selector = partial(jaxpic.dantzig, penalty=sigma * np.sqrt(2 * np.log(256) / 72))
        others |= {f"DS{label}": selector, f"DS-Gauss{label}": partial(selector, refit=True)}
    results = simulate([jaxpic.datasets.sparse_wide(key=key) for key in range(RUNS)], 69, others)
    for name, printed in WIDE.items():
        print(f"  {name:<22}", *(cell(results[name][i], printed[i], 5e-5)[0] for i in range(2)))


if __name__ == "__main__":
    main(appendix, wide)
