"""`jaxpic benchmark`: how fast a few typical jobs run on a device, and whether it errs."""

import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpic.core.kernels import driving
from jaxpic.core.pic.screen import bfloat16_pays
from jaxpic.methods.discover.function import discover
from jaxpic.methods.pic.function import pic
from jaxpic.methods.scan.function import scan
from jaxpic.results.scan import Scan
from jaxpic.results.selection import Selection

_TOLERANCE = 1e-3  # of a coefficient, as a share of itself


class Job(NamedTuple):
    """Normal columns in float32, of which ten have effects, and 1,000 draws."""

    name: str
    method: Callable[..., Selection | Scan]
    n: int
    p: int
    has_classes: bool = False
    n_responses: int = 0  # for a scan, in which only the first has effects

    def data(self) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(0)
        X = rng.standard_normal((self.n, self.p), dtype=np.float32)
        y = X[:, np.arange(10) * (self.p // 10)].sum(axis=1) + rng.normal(
            0, (10 / 3) ** 0.5, self.n
        )
        if self.n_responses:
            return X, np.column_stack([y, rng.normal(size=(self.n, self.n_responses - 1))])
        return X, y > 0 if self.has_classes else y


JOBS = [
    Job("discover, linear", discover, 400, 20),
    Job("discover, linear", discover, 2000, 20_000),
    Job("discover, logistic", discover, 2000, 5000, has_classes=True),
    Job("scan of 100", scan, 500, 20_000, n_responses=100),
    Job("pic, linear", pic, 2000, 20_000),
    Job("pic, logistic", partial(pic, family="binomial"), 1000, 1000, has_classes=True),
]


def report(device: Any) -> Iterator[str]:
    """Lines of a table. On any `device` but a CPU, each answer is checked against the CPU's."""
    with driving():
        screens = "are" if bfloat16_pays(device) else "are not"
    yield f"{device.device_kind}, JAX {jax.__version__}. Products {screens} quicker in bfloat16."
    is_checked = _is_accelerator(device)
    header = f"{'job':<20}{'n':>8}{'p':>8}{'selected':>10}{'first call':>12}{'warm':>10}"
    yield header + "  beside the CPU" * is_checked
    differing = []
    for job in JOBS:
        call = partial(job.method, *job.data(), progress=False)
        times = []
        for _ in range(4):
            start = time.perf_counter()
            coef = _coefficients(call())
            times.append(time.perf_counter() - start)
        size = np.count_nonzero(coef)
        warm = statistics.median(times[1:])
        line = f"{job.name:<20}{job.n:>8,}{job.p:>8,}{size:>10}{times[0]:>10.2f} s{warm:>8.2f} s"
        if is_checked:
            on_cpu = _coefficients(call(devices=jax.local_devices(backend="cpu")[:1]))
            is_same = np.allclose(coef, on_cpu, rtol=_TOLERANCE, atol=0)
            differing += [job.name] * (not is_same)
            line += "  the same" if is_same else "  DIFFERENT"
        yield line
    if differing:
        raise ValueError(
            f"This device and the CPU disagree on: {'; '.join(differing)}. Please report that with "
            "this table, and meanwhile set JAX_PLATFORMS=cpu."
        )


def _is_accelerator(device: Any) -> bool:
    return bool(device.platform != "cpu")


def _coefficients(result: Selection | Scan) -> np.ndarray:
    """All of them, which are zero for the columns that were not selected."""
    if isinstance(result, Scan):
        return np.array([result[j].coef for j in range(len(result))])
    return result.coef
