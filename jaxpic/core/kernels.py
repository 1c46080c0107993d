"""Compiled functions that Python drives one at a time, and that other JAX code can also trace."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

_driven = ContextVar("driven", default=False)
_callers_x64 = ContextVar("callers_x64", default=False)


@contextmanager
def driving() -> Iterator[None]:
    """The scope in which a one-call function runs its kernels.

    Float64 is on, so that small vectors are always wide. The caller's setting stays as it is.
    """
    outer = _callers_x64.get() if _driven.get() else bool(jax.enable_x64.value)
    with jax.enable_x64(True), _set(_driven, True), _set(_callers_x64, outer):
        yield


@contextmanager
def not_driving() -> Iterator[None]:
    """The caller's own settings again, for a function of theirs that runs while `driving`."""
    with jax.enable_x64(_callers_x64.get()), _set(_driven, False):
        yield


def kernel(*static: int) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`jax.jit` with these static arguments. When driven, it compiles with `_quick_options`."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @wraps(function)
        def traced(*arguments: Any) -> T:
            with _set(_driven, False):  # JAX takes options from the outermost function only.
                return function(*arguments)  # type: ignore[call-arg]

        @cache
        def compiled(driven: bool) -> Callable[..., T]:
            options = _quick_options() if driven else None
            return jax.jit(traced, static_argnums=static, compiler_options=options)

        @wraps(function)
        def call(*arguments: P.args, **keywords: P.kwargs) -> T:
            return launch(compiled(_driven.get()), *arguments, **keywords)

        return call

    return decorate


def launch(compiled: Callable[..., T], *arguments: Any) -> T:
    """Every kernel call passes here, where a test can lower it for other platforms."""
    return compiled(*arguments)


@contextmanager
def _set(variable: ContextVar[bool], value: bool) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@cache
def _quick_options() -> dict[str, Any] | None:
    """XLA's older CPU code generator compiles these kernels in little over half the time."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(np.float32(0)).compile()
    except (RuntimeError, ValueError):  # This XLA does not have the option.
        return None
    return options
