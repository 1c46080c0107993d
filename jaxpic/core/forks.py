"""Refuses to use JAX in a process that was forked after JAX's back end had started.

A fork copies the back end without its threads, so the next computation would wait for ever.
"""

import os
import threading

import jax
import psutil

_had_started = False  # Whether the back end had started when this process last forked.
_is_stranded = False  # Whether this process holds a back end whose threads it lacks.


def require_live_back_end() -> None:
    """Raise if JAX would hang in this process."""
    if _is_stranded:
        raise RuntimeError(
            "This process was forked from one that had already used JAX, and JAX would hang in it. "
            'Start workers with the "spawn" start method, as in '
            'multiprocessing.get_context("spawn").Pool(), or use threads.'
        )


def _back_end_has_started() -> bool:
    """JAX tells this only by refusing to change its number of devices from then on."""
    devices = jax.config.values["jax_num_cpu_devices"]
    try:
        jax.config.update("jax_num_cpu_devices", -2)  # Any negative number means the default.
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", devices)
    return False


def _before_fork() -> None:
    global _had_started
    _had_started = _had_started or _back_end_has_started()


def _after_fork_in_child() -> None:
    global _is_stranded
    _is_stranded = _had_started


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork_in_child)
    # The fork may have come before this import. A live back end has threads that are not Python's.
    if _back_end_has_started():
        _is_stranded = psutil.Process().num_threads() <= threading.active_count()
