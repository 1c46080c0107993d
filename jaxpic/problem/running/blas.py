"""Holds NumPy's and SciPy's BLAS to one thread for a while, and leaves it as it was found."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from threadpoolctl import LibController


class _Lowered(NamedTuple):
    """A library whose limit is to be put back."""

    library: LibController
    threads: int  # the limit that was found
    scope: object  # the scope that lowered it


_lock = threading.Lock()
_open_scopes: set[object] = set()
_lowered: list[_Lowered] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A scope for small products, whose idle threads would spin on the cores that JAX needs.

    Scopes may nest, and may overlap on several threads. A limit that belongs to the whole process
    is put back when the last of them ends.
    """
    scope = object()
    try:
        with _lock:
            _open_scopes.add(scope)
            for library in _libraries():
                threads = library.num_threads
                if threads is not None and threads > 1:
                    _lowered.append(_Lowered(library, threads, scope))
                    _set_limit(library, 1)
        yield
    finally:
        with _lock:
            _open_scopes.discard(scope)
            for lowered in list(_lowered):
                is_due = not _open_scopes if _is_shared(lowered.library) else lowered.scope is scope
                if is_due:
                    _set_limit(lowered.library, lowered.threads)
                    _lowered.remove(lowered)


@cache
def _libraries() -> list[LibController]:
    """The search takes milliseconds, so it is made once. Importing jaxpic has loaded them all."""
    from threadpoolctl import ThreadpoolController  # Its import sets a variable of the environment.

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _is_shared(library: LibController) -> bool:
    """Whether all threads share its limit. With MKL or OpenMP each thread may have its own."""
    return library.internal_api != "mkl" and getattr(library, "threading_layer", "") != "openmp"


def _set_limit(library: LibController, threads: int) -> None:
    """Since 3.8, threadpoolctl lets only one thread set OpenBLAS's limit until it is released.

    The last scope may end on another thread than the first began on, so no thread keeps it.
    """
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(threads)
    release(force=True)
