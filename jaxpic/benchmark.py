"""`jaxpic benchmark`: how fast a few typical jobs run on this machine's default device."""

import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxpic.core.kernels import driving
from jaxpic.core.pic.screen import bfloat16_pays
from jaxpic.methods.discover.function import discover
from jaxpic.methods.pic.function import pic

# A name, the method, n, p, and whether y is two classes.
JOBS: list[tuple[str, Callable[..., Any], int, int, bool]] = [
    ("pic, linear", pic, 400, 20, False),
    ("pic, linear", pic, 2000, 20_000, False),
    ("discover, linear", discover, 2000, 20_000, False),
    ("pic, logistic", partial(pic, family="binomial"), 1000, 1000, True),
    ("pic, linear", pic, 50_000, 2000, False),
]


def report() -> Iterator[str]:
    """Lines of a table. Each job has normal columns in float32, ten signals and 1,000 draws."""
    device = jax.local_devices()[0]
    with driving():
        screens = "are" if bfloat16_pays(device) else "are not"
    yield f"{device.device_kind}, JAX {jax.__version__}. Products {screens} quicker in bfloat16."
    yield f"{'job':<18}{'n':>8}{'p':>8}{'selected':>10}{'first call':>12}{'warm':>10}"
    for name, method, n, p, classes in JOBS:
        rng = np.random.default_rng(0)
        X = rng.standard_normal((n, p), dtype=np.float32)
        y = X[:, np.arange(10) * (p // 10)].sum(axis=1) + rng.normal(0, (10 / 3) ** 0.5, n)
        times = []
        for _ in range(4):
            start = time.perf_counter()
            size = method(X, y > 0 if classes else y, progress=False).size
            times.append(time.perf_counter() - start)
        warm = statistics.median(times[1:])
        yield f"{name:<18}{n:>8,}{p:>8,}{size:>10}{times[0]:>10.2f} s{warm:>8.2f} s"
