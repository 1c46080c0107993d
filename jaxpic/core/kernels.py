"""Compiled functions that Python drives one at a time, and that other JAX code can also trace.

A first call spends most of its time compiling. Three things shorten that: `compiler` asks XLA for
less effort, a kernel that is given only shapes compiles in the background, and `cache` keeps the
programs on disk.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import copy_context
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.extend.backend
import jax.extend.core

from jaxpic.core.compiler import compiler_options, is_small
from jaxpic.core.forks import require_live_back_end
from jaxpic.core.programs import Program, Programs
from jaxpic.core.settings import default_settings, setting, with_present_settings, without_mesh
from jaxpic.core.settings import enable_x64 as enable_x64

P = ParamSpec("P")
T = TypeVar("T")

_programs = Programs()
jax.extend.backend.register_backend_cache(_programs, "jaxpic's programs")  # For `jax.clear_caches`.

# Older versions of JAX have this function in `jax.core` only.
_trace_state = (vars(jax.core) | vars(jax.extend.core))["get_opaque_trace_state"]
with jax.core.eval_context():
    _NOT_TRACING = _trace_state()


class _Form(NamedTuple):
    """What a kernel's program depends on in its arguments."""

    static: tuple[Hashable, ...]  # the static arguments themselves
    structure: Hashable  # of the others, as a pytree
    types: tuple[Hashable, ...]  # of that tree's leaves


def is_tracing() -> bool:
    """Whether this code runs inside `jit`, `vmap`, `grad` or another of JAX's transformations."""
    return _trace_state() != _NOT_TRACING


@contextmanager
def driving() -> Iterator[None]:
    """The scope in which a one-call function runs its kernels.

    Float64 is on, so that small vectors are always wide. Nothing is traced, even inside the
    caller's `jit`. The caller's settings are as they were afterwards.
    """
    require_live_back_end()
    with (
        _programs.in_use(),
        jax.core.eval_context(),
        default_settings(),
        without_mesh(),
        enable_x64(True),
    ):
        yield


def pure_call(function: Callable[P, T]) -> Callable[P, T]:
    """The decorator of the public functions of `jaxpic.core`.

    It is `driving`, except that the caller's precision, mesh and transformations still hold.
    """

    @wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        require_live_back_end()
        with _programs.in_use(), default_settings():
            return function(*arguments, **keywords)

    return call


def in_any_thread(function: Callable[P, T]) -> Callable[P, T]:
    """Return `function` with this thread's settings and progress display, for another to run."""
    context = copy_context()
    settled = with_present_settings(function)

    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        return context.copy().run(settled, *arguments, **keywords)

    return call


def kernel(
    *static: int,
    if_small: int | Callable[[Any], int] | None = None,
    vectorises: bool = False,
    plain: bool = False,
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`jax.jit` with the arguments at these positions static.

    If any argument is a `jax.ShapeDtypeStruct`, the kernel only starts to compile, in another
    thread, and returns the shapes of its outputs. A run can so compile its kernels side by side.

    Args:
        if_small: LLVM's level of optimisation for small data: 0 for a kernel that then has next to
            nothing to do, and 1 for one that loops over the draws. It may be a function of the
            first argument.
        vectorises: Whether the kernel lives on its elementwise loops. It then gets XLA's newer code
            generator, whose loops run twice as fast and compile half as fast.
        plain: Whether it is compiled as the caller's own `jax.jit` would be, as for a `pure_call`.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        def make(arguments: Sequence[Any], form: _Form, is_plain: bool, is_ahead: bool) -> Program:
            options = None
            if not (is_plain or vectorises):
                level = if_small(arguments[0]) if callable(if_small) else if_small
                options = compiler_options(level if is_small(_dynamic(arguments, static)) else None)

            # JAX keeps its programs for as long as their function lives, so each gets its own.
            @wraps(function)
            def own(*arguments: P.args, **keywords: P.kwargs) -> T:
                return function(*arguments, **keywords)

            jitted = jax.jit(own, static_argnums=static, compiler_options=options)
            description = function.__module__, function.__code__.co_firstlineno, form, options
            return Program(jitted, static, description if is_ahead else None)

        @wraps(function)
        def call(*arguments: P.args, **keywords: P.kwargs) -> T:
            leaves, structure = jax.tree.flatten(_dynamic(arguments, static))
            form = _Form(
                static=tuple(arguments[i] for i in static),
                structure=structure,
                types=tuple(map(_type_of, leaves)),
            )
            # JAX takes compiler options from the outermost function only.
            is_plain = plain or is_tracing() or bool(setting("disable_jit"))
            # A program that is compiled ahead of its call serves the default device alone.
            is_ahead = not (is_plain or any(getattr(leaf, "committed", False) for leaf in leaves))
            settings = setting("enable_x64"), setting("default_device")
            program = _programs.find(
                key=(function, form, is_plain, is_ahead, settings),
                make=lambda: make(arguments, form, is_plain, is_ahead),
            )
            if any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in leaves):
                return program.rehearse(*arguments)
            return launch(program, *arguments, **keywords)

        return call

    return decorate


def launch(program: Program, *arguments: Any) -> Any:
    """Every kernel call passes here, where a test can lower it for other platforms."""
    return program(*arguments)


def _dynamic(arguments: Sequence[object], static: tuple[int, ...]) -> list[object]:
    return [argument for i, argument in enumerate(arguments) if i not in static]


def _type_of(leaf: Any) -> tuple[object, ...]:
    if not hasattr(leaf, "dtype"):
        return (type(leaf),)
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)
