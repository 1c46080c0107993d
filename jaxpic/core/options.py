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

from jaxpic.core.forks import require_live_back_end
from jaxpic.core.settings import with_default_settings

# By the shape of a raw key.
_USUAL_GENERATORS: dict[tuple[int, ...], str] = {(2,): "threefry2x32", (4,): "rbg"}


@with_default_settings
def as_key(key: object) -> Array:
    """Return a typed JAX key, from an int, a typed key or a raw one. An int compiles nothing."""
    require_live_back_end()
    if (words := _seed_words(key)) is not None:
        return jax.random.wrap_key_data(jax.device_put(words), impl="threefry2x32")
    if isinstance(key, Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return jnp.asarray(key)
        if key.dtype == np.uint32 and key.shape in _USUAL_GENERATORS:
            return _wrap_raw_key(jnp.asarray(key))
        if jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():
            return jax.random.key(key, impl="threefry2x32")
    raise ValueError(f"key must be a non-negative int or one JAX key, not {key!r}. Pass key=0.")


@with_default_settings
def as_generator(key: object) -> np.random.Generator:
    """Return a NumPy generator that is seeded by `key`, for draws that are made on the host."""
    words = _seed_words(key)
    if words is None:
        words = np.asarray(jax.random.key_data(as_key(key)))
    return np.random.default_rng(words)


def _seed_words(key: object) -> np.ndarray | None:
    """Return the two words of an int's key, or None for anything else.

    They are built by hand, because `jax.random.key` reads a large seed differently under x64.
    """
    if isinstance(key, Integral) and not isinstance(key, bool) and 0 <= int(key) < 2**64:
        return np.array(divmod(int(key), 2**32), np.uint32)
    return None


def _wrap_raw_key(words: Array) -> Array:
    """A raw key does not name its generator. It is JAX's default one, if that has such keys."""
    try:
        return jax.random.wrap_key_data(words)
    except TypeError:
        return jax.random.wrap_key_data(words, impl=_USUAL_GENERATORS[words.shape])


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
