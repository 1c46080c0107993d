"""The options that make XLA compile a kernel sooner on a CPU."""

import math
from functools import cache

import jax
import numpy as np

Options = dict[str, bool | int | str]

_SMALL = 2**15  # The most entries of any array, if the data is small.


def compiler_options(level: int | None) -> Options | None:
    """Return the options for LLVM's optimisation `level`, where None means its usual one."""
    if jax.default_backend() != "cpu":
        return None
    if level is None or jax.config.values["jax_disable_most_optimizations"]:
        return _older_generator()
    return _older_generator() | {
        "xla_backend_optimization_level": level,
        "xla_llvm_disable_expensive_passes": True,
    }


def is_small(arrays: object) -> bool:
    """Whether all arrays in this pytree are so small that a slower program costs little."""
    for path, leaf in jax.tree.leaves_with_path(arrays):
        # A table of permutations may be larger, because only the loops over the draws read it.
        is_table = jax.tree_util.keystr(path).endswith(".table")
        most = 16 * _SMALL if is_table else _SMALL
        if math.prod(getattr(leaf, "shape", ())) > most:
            return False
    return True


@cache
def _older_generator() -> Options:
    """XLA's older CPU code generator compiles these kernels in little over half the time.

    JAX 0.12 no longer has it. Its preset `CPU_OPT_PRESET_FAST_COMPILE` compiles them no sooner.
    """
    options: Options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(np.float32(0)).compile()
    except (RuntimeError, ValueError):  # This XLA does not have the option.
        return {}
    return options
