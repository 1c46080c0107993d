"""Each method of `peers` behind one signature.

A library is imported inside its call, so that the first call of a new process pays for its own
imports and for nobody else's. Run as a module, this prints the seconds of one method's calls.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

FALSE_DISCOVERY_RATE = 0.2


class Problem(NamedTuple):
    """`model` is the covariance of X and the knockoffs' S matrix, if they are known beforehand."""

    X: np.ndarray
    y: np.ndarray
    seed: int
    model: tuple[np.ndarray, np.ndarray] | None = None
    workers: int = 1


class Fit(NamedTuple):
    """`coef` starts with the intercept. R reports its own `seconds`, without the transfer."""

    selected: np.ndarray
    coef: np.ndarray
    seconds: float | None = None


def refit(problem: Problem, selected: np.ndarray) -> Fit:
    """Least squares on the selection, for a method that makes no predictions of its own."""
    X, y = problem[:2]
    coef = np.zeros(X.shape[1] + 1)
    design = np.column_stack([np.ones(len(y)), X[:, selected]])
    coef[np.append(0, selected + 1)] = np.linalg.lstsq(design, y)[0]
    return Fit(selected, coef)


def ours(method: str, problem: Problem, **options: object) -> Fit:
    import jaxpic

    result = getattr(jaxpic, method)(problem.X, problem.y, key=problem.seed, **options)
    return Fit(np.asarray(result.selected), np.append(result.intercept, result.coef))


def abess(problem: Problem) -> Fit:
    from abess import LinearRegression

    fit = LinearRegression(thread=problem.workers).fit(problem.X, problem.y)
    return Fit(np.flatnonzero(fit.coef_), np.append(fit.intercept_, fit.coef_))


def knockoffs(problem: Problem, rate: float = FALSE_DISCOVERY_RATE) -> Fit:
    from knockpy import KnockoffFilter

    np.random.seed(problem.seed)  # noqa: NPY002 - It has no other seed.
    known = {}
    if problem.model:
        known = {"Sigma": problem.model[0], "knockoff_kwargs": {"S": problem.model[1]}}
    chosen = KnockoffFilter(ksampler="gaussian", fstat="lasso").forward(
        X=problem.X, y=problem.y, fdr=rate, **known
    )
    return refit(problem, np.flatnonzero(chosen))


def trex(problem: Problem, **options: object) -> Fit:
    from trexselector import trex

    np.random.seed(problem.seed)  # noqa: NPY002 - Its `seed` would restart at every round.
    options |= {"parallel_process": problem.workers > 1, "parallel_max_cores": problem.workers}
    fit = trex(*problem[:2], tFDR=FALSE_DISCOVERY_RATE, verbose=False, **options)
    return refit(problem, np.asarray(fit["selected_var"], int))


@cache
def r_server() -> subprocess.Popen:
    command = ["Rscript", Path(__file__).with_name("peers.R")]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def in_r(method: str, problem: Problem) -> Fit:
    server, (n, p) = r_server(), problem.X.shape
    with tempfile.NamedTemporaryFile() as file:
        np.vstack([problem.y, problem.X.T]).tofile(file.name)
        request = method, file.name, n, p, problem.seed, problem.workers
        print(*request, sep="\t", file=server.stdin, flush=True)
        answer = np.array(server.stdout.readline().split(), float)
    if len(answer) != 2 * p + 2:
        raise RuntimeError(f"R failed on {method}. It needs susieR, glmnet and stabs.")
    selected, coef = np.flatnonzero(answer[p + 2 :]), answer[1 : p + 2]
    return Fit(selected, refit(problem, selected).coef if np.isnan(coef[0]) else coef, answer[0])


METHODS: dict[str, Callable[[Problem], Fit]] = {
    "discover": partial(ours, "discover"),
    "pic": partial(ours, "pic"),
    "abess": abess,
    "lasso, 1 SE": partial(in_r, "lambda.1se"),
    "lasso, minimum": partial(in_r, "lambda.min"),
    "susieR": partial(in_r, "susie"),
    "knockoffs": knockoffs,
    "T-Rex": trex,
    "stability selection": partial(in_r, "stability"),
}
# Other settings, which test an explanation of why one method beats another.
VARIANTS: dict[str, Callable[[Problem], Fit]] = {
    "discover, weighted": partial(ours, "discover", weights="estimated"),
    "pic, alpha = 0.05": partial(ours, "pic", alpha=0.05),
    "susieR, lasso start": partial(in_r, "started"),
    "stability, q = 20": partial(in_r, "stability20"),
    "T-Rex, told AR(0.8)": partial(trex, method="trex+DA+AR1", cor_coef=0.8),
}


def time_calls(name: str, file: str, workers: int, known: bool) -> None:
    """Print the seconds of a call on each data set of the file, whose columns are independent."""
    with np.load(file) as data:
        for seed, (X, y) in enumerate(zip(data["X"], data["y"], strict=True)):
            model = (np.eye(X.shape[1]), np.eye(X.shape[1])) if known else None
            start = time.perf_counter()
            fit = METHODS[name](Problem(X, y, seed, model, workers))
            print("seconds", fit.seconds or time.perf_counter() - start, flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    time_calls(sys.argv[1], sys.argv[2], int(sys.argv[3]), sys.argv[4] == "True")
