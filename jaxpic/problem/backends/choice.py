"""Which back end a job gets. That changes how long it takes, and not its answer."""

import math
from dataclasses import replace

import jax
import numpy as np
from jax import Array

from jaxpic.core.paths.forward import Forward
from jaxpic.problem.backends.base import Candidates, Draws
from jaxpic.problem.backends.device import DeviceBackEnd
from jaxpic.problem.backends.fitters import CompiledFitter, Fitter, LeastSquares
from jaxpic.problem.backends.host import HostBackEnd
from jaxpic.problem.backends.newton import CANONICAL, NewtonFitter
from jaxpic.problem.backends.on_rows import RowBackEnd
from jaxpic.problem.backends.rows import Rows
from jaxpic.problem.duration import warn_if_slow
from jaxpic.problem.prepared import Problem
from jaxpic.problem.running.stream import block_dtype

# Up to here, NumPy does the whole job in less time than it would take to compile.
MOST_ENTRIES = 2**22  # of X
MOST_DRAWN = 2**23  # rows times draws
_MOST_INDEPENDENT = 2**22  # Entries of X. Unlike those two, it decides what a key gives.


def choose_draws(draws: Draws, shape: tuple[int, int], begun: str | None = None) -> Draws:
    """Settle "auto" by the `shape` of X, unless a checkpoint has `begun` with one kind of draws."""
    if draws.kind != "auto":
        return draws
    is_large = math.prod(shape) > _MOST_INDEPENDENT
    return replace(draws, kind=begun or ("structured" if is_large else "independent"))


def choose_back_end(problem: Problem, draws: Draws) -> RowBackEnd:
    """The host's back end for a small job, and otherwise the devices'."""
    fitter = choose_fitter(problem)
    candidates = Candidates.of(problem.inputs)
    dtype = fakes_dtype(problem, draws)
    if draws.kind == "independent" and suits_host(problem, draws.key, draws.count):
        return HostBackEnd(fitter, candidates, draws, dtype)
    warn_if_slow(problem, Forward(problem.model, by_score=True), draws.count, draws.kind)
    return DeviceBackEnd(fitter, candidates, draws, dtype)


def suits_host(problem: Problem, key: Array, n_draws: int) -> bool:
    """Whether the job is small. One that names its devices never runs on the host."""
    if problem.placement.mesh is not None:
        return False
    if jax.random.key_impl(key) == "unsafe_rbg":  # Only XLA can repeat what it draws from this.
        return False
    return problem.n * problem.p <= MOST_ENTRIES and problem.n * n_draws <= MOST_DRAWN


def choose_fitter(problem: Problem) -> Fitter:
    """A fitter in NumPy if the family has one, and otherwise its compiled code."""
    rows = Rows(problem, problem.design)
    if problem.model.least_squares:
        return LeastSquares(problem, rows)
    if problem.model in CANONICAL:
        return NewtonFitter(problem, rows)
    return CompiledFitter(problem, rows)


def fakes_dtype(problem: Problem, draws: Draws) -> np.dtype:
    """The type of the fakes' products. They need few digits, unless columns are near collinear."""
    if draws.as_in_pic or problem.precision.is_careful:
        return block_dtype(problem.design.dtype, problem.precision)
    return np.dtype(np.float32)
