"""A kernel's program for one set of shapes, and the store that keeps a bounded number of them.

`jax.jit` keeps a program for every shape that it has met, and each takes memory and memory maps, of
which a process has a fixed number. So a kernel is jitted afresh for each shape, and the programs
that were used longest ago are dropped. The caller's own JAX caches are never touched.
"""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
from jax.stages import Compiled, Lowered, Traced, Wrapped

from jaxpic.core import cache
from jaxpic.core.settings import with_present_settings

MOST_EQUATIONS = 16_000  # In the programs that are kept: about 350 MB and 8,000 memory maps.

# It starts no thread until it is given work.
_compilers = ThreadPoolExecutor(min(os.cpu_count() or 1, 8), "jaxpic-compiler")


class Program:
    """With a `description` it is compiled ahead of its call, or read from the cache on disk.

    Without one it is an ordinary jitted function, which can be traced and can span devices.
    """

    def __init__(self, jitted: Wrapped, static: tuple[int, ...], description: object) -> None:
        self.jitted = jitted
        self.static = static
        self.equations = 0  # Its size, which is known once it has been prepared.
        self.last_used = 0  # On the clock of the store.
        self._description = description
        self._shapes: object = None  # of its outputs
        self._compiled: Future[Compiled] | None = None
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        if not self.equations:
            self.prepare(arguments, in_background=False)
        if self._compiled is None:
            return self.jitted(*arguments)
        try:
            compiled = self._compiled.result()
        except Exception:
            self.equations = 0  # A later call tries again.
            raise
        return compiled(*(each for i, each in enumerate(arguments) if i not in self.static))

    def rehearse(self, *arguments: Any) -> Any:
        """Start to compile for arguments that may be mere shapes. Returns the outputs' shapes."""
        self.prepare(arguments, in_background=True)
        return self._shapes

    def prepare(self, arguments: tuple[Any, ...], in_background: bool) -> None:
        """Load the program from the cache, or else trace it and have it compiled."""
        with self._lock:
            if self.equations:
                return
            path = cache.locate(self._description) if self._description else None
            if path and (stored := cache.load(path)):
                outline = stored.outline
                self._compiled = _finished(stored.compiled)
            else:
                traced = self.jitted.trace(*arguments)
                outline = _outline(traced)
                if self._description:
                    self._compiled = _compile(traced.lower(), outline, path, in_background)
            self._shapes = outline.shapes()
            self.equations = outline.equations


class Programs:
    """The store. It never drops the programs of a call that is running, or of the latest to end.

    So however many a call needs, it compiles none twice, and none at all when it is repeated.
    """

    def __init__(self) -> None:
        self._kept = OrderedDict[Hashable, Program]()  # From the one that was used longest ago.
        self._clock = 0  # It counts the calls that have begun.
        self._running = set[int]()  # The time at which each running call began.
        self._latest = 0  # The time at which the latest call to end began.
        self._may_be_full = False
        self._lock = threading.RLock()

    def find(self, key: Hashable, make: Callable[[], Program]) -> Program:
        """Return the program of this `key`, from `make` if the store has none."""
        with self._lock:
            program = self._kept.get(key)
            if program is None:
                program = make()
                self._kept[key] = program
                self._may_be_full = True
            self._kept.move_to_end(key)
            program.last_used = self._clock
            return program

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """The scope of one of the user's calls. Room is made as it begins."""
        with self._lock:
            if self._may_be_full:
                self._make_room()
            self._clock += 1
            began = self._clock
            self._running.add(began)
        try:
            yield
        finally:
            with self._lock:
                self._running.remove(began)
                self._latest = began

    def cache_clear(self) -> None:
        """Drop every program. `jax.clear_caches` calls this."""
        with self._lock:
            self._kept.clear()

    def _make_room(self) -> None:
        needed_since = min([self._latest, *self._running])
        total = sum(program.equations for program in self._kept.values())
        while total > MOST_EQUATIONS:
            key, oldest = next(iter(self._kept.items()))
            if oldest.last_used >= needed_since:
                break
            del self._kept[key]
            total -= oldest.equations
        self._may_be_full = total > MOST_EQUATIONS or bool(self._running)


def _outline(traced: Traced) -> cache.Outline:
    return cache.Outline(
        equations=1 + _count_equations(traced.jaxpr),
        structure=jax.tree.structure(traced.out_info),
        types=[(out.shape, out.dtype, out.weak_type) for out in traced.jaxpr.out_avals],
    )


def _compile(
    lowered: Lowered, outline: cache.Outline, path: Path | None, in_background: bool
) -> Future[Compiled]:
    """Compile a program, and store it at `path` if there is one."""

    def work() -> Compiled:
        compiled = lowered.compile()
        if path:
            cache.store(path, compiled, outline)
        return compiled

    return _compilers.submit(with_present_settings(work)) if in_background else _finished(work())


def _finished(compiled: Compiled) -> Future[Compiled]:
    future = Future[Compiled]()
    future.set_result(compiled)
    return future


def _count_equations(part: object) -> int:
    """Count the equations of a jaxpr, with those of its loops, branches and calls."""
    if isinstance(part, tuple):
        return sum(map(_count_equations, part))
    equations = getattr(part, "eqns", ())
    return sum(1 + _count_equations(tuple(equation.params.values())) for equation in equations)
