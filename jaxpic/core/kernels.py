"""Compiled functions that Python drives one at a time, and that other JAX code can also trace.

`jax.jit` keeps a program for every shape that it has met, and each takes memory and memory maps, of
which a process has a fixed number. So a kernel is jitted afresh for each shape, and the programs
that were used longest ago are dropped. The caller's own JAX caches are never touched.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

# JAX before 0.8 has this context manager under `experimental`.
enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]

MOST_EQUATIONS = 16_000  # In the programs that are kept: about 350 MB and 8,000 memory maps.

_driven = ContextVar("driven", default=False)
_tracing = ContextVar("tracing", default=False)
_callers_x64 = ContextVar("callers_x64", default=False)


@contextmanager
def driving() -> Iterator[None]:
    """The scope in which a one-call function runs its kernels.

    Float64 is on, so that small vectors are always wide. The caller's setting stays as it is.
    """
    if not _driven.get():
        _programs.begin_call()
    outer = _callers_x64.get() if _driven.get() else bool(jax.config.read("jax_enable_x64"))
    with enable_x64(True), _set(_driven, True), _set(_callers_x64, outer):
        yield


def in_any_thread(function: Callable[P, T]) -> Callable[P, T]:
    """`function` as a part of the present call, with its settings, for another thread to run."""
    context = copy_context()

    def driven(*arguments: P.args, **keywords: P.kwargs) -> T:
        with driving():
            return function(*arguments, **keywords)

    return lambda *arguments, **keywords: context.copy().run(driven, *arguments, **keywords)


@contextmanager
def not_driving() -> Iterator[None]:
    """The caller's own settings again, for a function of theirs that runs while `driving`."""
    with enable_x64(_callers_x64.get()), _set(_driven, False):
        yield


def kernel(*static: int) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`jax.jit` with these static arguments. When driven, it compiles with `_quick_options`."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        def jit(driven: bool) -> Any:
            @wraps(function)
            def traced(*arguments: Any) -> T:
                # JAX takes options from the outermost function only.
                with _set(_driven, False), _set(_tracing, True):
                    return function(*arguments)  # type: ignore[call-arg]

            options = _quick_options() if driven else None
            return jax.jit(traced, static_argnums=static, compiler_options=options)

        @wraps(function)
        def call(*arguments: P.args, **keywords: P.kwargs) -> T:
            if not (driven := _driven.get()) and not _tracing.get():
                _programs.begin_call()
            leaves, tree = jax.tree.flatten([a for i, a in enumerate(arguments) if i not in static])
            shapes = ((getattr(a, "shape", ()), getattr(a, "dtype", None)) for a in leaves)
            key = function, driven, tree, *(arguments[i] for i in static), *shapes
            if (compiled := _programs.find(key)) is None:
                compiled = jit(driven)
                _programs.add(key, compiled, _count_equations(compiled.trace(*arguments).jaxpr))
            return launch(compiled, *arguments, **keywords)

        return call

    return decorate


def launch(compiled: Callable[..., T], *arguments: Any) -> T:
    """Every kernel call passes here, where a test can lower it for other platforms."""
    return compiled(*arguments)


@dataclass
class _Program:
    compiled: Any
    equations: int  # stands for its size
    call: int  # the latest that used it


class _Programs:
    """The jitted kernels, from the one that was used longest ago.

    They are dropped between the user's calls, and never those of the latest call. So however many
    a call needs, it compiles none twice, and none at all when it is repeated.
    """

    def __init__(self) -> None:
        self._kept = OrderedDict[Hashable, _Program]()
        self._equations = self._call = 0
        self._lock = threading.Lock()

    def find(self, key: Hashable) -> Any:
        with self._lock:
            if (program := self._kept.get(key)) is None:
                return None
            self._kept.move_to_end(key)
            program.call = self._call
            return program.compiled

    def add(self, key: Hashable, compiled: Any, equations: int) -> None:
        with self._lock:
            if key not in self._kept:  # Another thread may have been quicker.
                self._kept[key] = _Program(compiled, equations, self._call)
                self._equations += equations

    def begin_call(self) -> None:
        with self._lock:
            while self._equations > MOST_EQUATIONS:
                if next(iter(self._kept.values())).call == self._call:
                    break
                self._equations -= self._kept.popitem(last=False)[1].equations
            self._call += 1


_programs = _Programs()


def _count_equations(part: Any) -> int:
    """Of a jaxpr, with those of its loops, branches and calls."""
    if isinstance(part, tuple):
        return sum(map(_count_equations, part))
    equations = getattr(part, "eqns", ())
    return sum(1 + _count_equations(tuple(equation.params.values())) for equation in equations)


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
