"""`one_call`, the decorator of every public method: what holds while that method runs."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np

from jaxpic.core.kernels import driving
from jaxpic.problem.precision import Refine
from jaxpic.problem.running.progress import showing
from jaxpic.problem.vectors import CAREFUL_CUTOFF

P = ParamSpec("P")
T = TypeVar("T")


def one_call(method: Callable[P, T]) -> Callable[P, T]:
    """Run a public method while `driving`, and with its `progress`.

    If it raises `Refine`, it is run again as a careful run, each time with a lower cut-off.
    """

    @wraps(method)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        # Arithmetic on a count that is a narrow NumPy integer would overflow.
        keywords.update({k: int(v) for k, v in keywords.items() if isinstance(v, np.integer)})
        token = CAREFUL_CUTOFF.set(None)
        try:
            with driving(), showing(keywords.get("progress", "auto")):  # type: ignore[arg-type]
                while True:
                    try:
                        return method(*arguments, **keywords)
                    except Refine as request:
                        CAREFUL_CUTOFF.set(min(request.cutoff, CAREFUL_CUTOFF.get() or np.inf))
        finally:
            CAREFUL_CUTOFF.reset(token)

    return call
