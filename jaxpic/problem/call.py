"""`one_call`, the decorator of every public method: what holds while that method runs."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np

from jaxpic.core.kernels import driving
from jaxpic.problem.running.progress import showing

P = ParamSpec("P")
T = TypeVar("T")


def one_call(method: Callable[P, T]) -> Callable[P, T]:
    """Run a public method while `driving`, and with its `progress`."""

    @wraps(method)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        # Arithmetic on a count that is a narrow NumPy integer would overflow.
        keywords.update({k: int(v) for k, v in keywords.items() if isinstance(v, np.integer)})
        with driving(), showing(keywords.get("progress", "auto")):  # type: ignore[arg-type]
            return method(*arguments, **keywords)

    return call
