"""The settings of JAX and NumPy that jaxpic's code is written for.

A caller's program may make either library stricter, or change what JAX computes. jaxpic's own code
runs under the defaults all the same. Every change here is to one thread, and is undone at the end.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

import jax
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

# JAX before 0.8 has this context manager under `experimental`.
enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]

# Each name is that of a context manager in `jax`, and with the prefix "jax_" that of an option.
_JAX_DEFAULTS: dict[str, object] = {
    "check_tracer_leaks": False,
    "debug_infs": False,
    "debug_key_reuse": False,
    "debug_nans": False,
    "default_matmul_precision": None,
    "enable_checks": False,
    "legacy_prng_key": "allow",
    "numpy_dtype_promotion": "standard",
    "numpy_rank_promotion": "allow",
    "threefry_partitionable": True,
    "transfer_guard_device_to_device": "allow",
    "transfer_guard_device_to_host": "allow",
    "transfer_guard_host_to_device": "allow",
}


def with_default_settings(function: Callable[P, T]) -> Callable[P, T]:
    """Return `function`, made to run under the defaults of JAX and NumPy.

    The caller's precision, device and mesh still hold.
    """

    @wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        with default_settings():
            return function(*arguments, **keywords)

    return call


def with_present_settings(function: Callable[P, T]) -> Callable[P, T]:
    """Return `function`, made to run under the settings of this moment and this thread."""
    names = (*_JAX_DEFAULTS, "enable_x64", "default_device")
    jax_settings = {name: setting(name) for name in names}
    numpy_settings = np.geterr()

    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        with _applied(jax_settings), np.errstate(**numpy_settings):
            return function(*arguments, **keywords)

    call.__name__ = getattr(function, "__name__", str(function))
    return call


@contextmanager
def default_settings() -> Iterator[None]:
    """The scope that `with_default_settings` runs a function in."""
    with _applied(_JAX_DEFAULTS), np.errstate(all="warn", under="ignore"):
        yield


@contextmanager
def without_mesh() -> Iterator[None]:
    """Set aside the mesh of `jax.set_mesh`, which would spread every new array over its devices."""
    with ExitStack() as stack:
        if not jax.sharding.get_abstract_mesh().empty:
            stack.enter_context(jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ())))
        yield


def setting(name: str) -> Hashable:
    """Return this thread's value of the JAX option `jax_<name>`."""
    value: Hashable = getattr(jax.config, f"jax_{name}")
    is_unset_guard = value is None and name.startswith("transfer_guard")
    return "allow" if is_unset_guard else value


@contextmanager
def _applied(settings: Mapping[str, object]) -> Iterator[None]:
    with ExitStack() as stack:
        for name, value in settings.items():
            if setting(name) != value:
                manager = enable_x64 if name == "enable_x64" else getattr(jax, name)
                stack.enter_context(manager(value))
        yield
