"""Checks of the options that the compiled and the one-call functions share."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def as_key(key: Any) -> Array:
    """A typed JAX key from an int, a typed key or a raw one."""
    if isinstance(key, Integral) and not isinstance(key, bool) and 0 <= int(key) < 2**64:
        # Built by hand, because jax.random.key reads a large seed differently under x64.
        words = np.array(divmod(int(key), 2**32), np.uint32)
        return jax.random.wrap_key_data(jax.device_put(words), impl="threefry2x32")
    if isinstance(key, Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return jnp.asarray(key)
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
        if jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():
            return jax.random.key(key)
    raise ValueError(f"key must be a non-negative int or one JAX key, not {key!r}. Pass key=0.")


def as_generator(key: Any) -> np.random.Generator:
    """A NumPy generator that is seeded by `key`, for draws that are made on the host."""
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))


def check_choice(name: str, value: Any, choices: Iterable[Any]) -> None:
    choices = list(choices)
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        listed = ", ".join(repr(choice) for choice in choices)
        hint = suggestion(value, [choice for choice in choices if isinstance(choice, str)])
        raise ValueError(f"{name} must be one of {listed}, not {value!r}.{hint}")


def suggestion(word: Any, known: Iterable[str]) -> str:
    """A sentence that offers the word in `known` that is spelt most like `word`, or ""."""
    lowered = {name.lower(): name for name in known}
    close = difflib.get_close_matches(str(word).lower(), lowered, n=1)
    return f" Did you mean {lowered[close[0]]!r}?" if close else ""


def check_count(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_limit(name: str, value: Any) -> float:
    """A count, or infinity for None."""
    return math.inf if value is None else check_count(name, value, 0)


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_level(name: str, value: Any) -> float:
    if isinstance(value, Array | np.ndarray) and value.shape == ():
        value = value.item()
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must be a number strictly between 0 and 1, not {value!r}.")
    return float(value)


def check_positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)
