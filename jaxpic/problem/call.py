"""`one_call`, the decorator of every public method: what holds while that method runs."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np

from jaxpic.core.kernels import driving
from jaxpic.core.settings import with_present_settings
from jaxpic.problem.running.progress import showing

P = ParamSpec("P")
T = TypeVar("T")


def one_call(method: Callable[P, T]) -> Callable[P, T]:
    """Run a public method while `driving`, and with its `progress`."""

    @wraps(method)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        # Arithmetic on a count that is a narrow NumPy integer would overflow.
        keywords.update({k: int(v) for k, v in keywords.items() if isinstance(v, np.integer)})
        if "stop" in keywords:
            keywords["stop"] = _as_callers(keywords["stop"])
        if isinstance(rules := keywords.get("rules"), list | tuple) and rules:
            keywords["rules"] = [_as_callers(rule) for rule in rules]
        with driving(), showing(keywords.get("progress", "auto")):  # type: ignore[arg-type]
            return method(*arguments, **keywords)

    return call


def _as_callers(stop: object) -> object:
    """A function of the caller's keeps the caller's settings, though it runs while `driving`."""
    if callable(stop) and not isinstance(stop, type):
        return with_present_settings(stop)
    return stop
