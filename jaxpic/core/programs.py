"""A kernel's program for one set of shapes, and the store that keeps a bounded number of them.

`jax.jit` keeps a program for every shape that it has met, and each takes memory and memory maps, of
which a process has a fixed number. So a kernel is jitted afresh for each shape, and the programs
that were used longest ago are dropped. The caller's own JAX caches are never touched.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any

import jax

from jaxpic.core import cache

MOST_EQUATIONS = 16_000  # In the programs that are kept: about 350 MB and 8,000 memory maps.


class Program:
    """With a `description` it is compiled ahead of its call, or read from the cache on disk.

    Without one it is an ordinary jitted function, which can be traced and can span devices.
    """

    def __init__(self, jitted: Any, static: tuple[int, ...], description: Any) -> None:
        self.jitted, self._static, self._description = jitted, static, description
        self.equations = self.call = 0  # Its size, and the latest of the user's calls to need it.
        self.shapes: Any = None  # of its outputs
        self._compiled: Future[Any] | None = None
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        if not self.equations:
            self.prepare(arguments, _at_once)
        if self._compiled is None:
            return self.jitted(*arguments)
        try:
            compiled = self._compiled.result()
        except Exception:  # A later call tries again.
            self.equations = 0
            raise
        return compiled(*(a for i, a in enumerate(arguments) if i not in self._static))

    def prepare(self, arguments: tuple[Any, ...], submit: Callable[..., Future[Any]]) -> None:
        """Trace the kernel, and `submit` its compilation. The arguments may be mere shapes."""
        with self._lock:
            if self.equations:
                return
            path = self._description and cache.locate(self._description)
            if path and (found := cache.load(path)):
                self._compiled = _at_once(lambda: found[0])
                self.shapes, self.equations = _as_shapes(*found[1]), found[2]
                return
            traced = self.jitted.trace(*arguments)
            equations = 1 + _count_equations(traced.jaxpr)
            if self._description:
                lowered = traced.lower()
                avals = [(a.shape, a.dtype, a.weak_type) for a in traced.jaxpr.out_avals]
                outputs = jax.tree.structure(lowered.out_info), avals

                def compile() -> Any:
                    compiled = lowered.compile()
                    if path:
                        cache.store(path, compiled, outputs, equations)
                    return compiled

                self.shapes, self._compiled = _as_shapes(*outputs), submit(compile)
            self.equations = equations


class Programs:
    """They are dropped between the user's calls, and never those of the latest call.

    So however many a call needs, it compiles none twice, and none at all when it is repeated.
    """

    def __init__(self) -> None:
        self._kept = OrderedDict[Hashable, Program]()  # From the one that was used longest ago.
        self._call, self._has_grown = 0, False
        self._lock = threading.Lock()

    def find(self, key: Hashable, make: Callable[[], Program]) -> Program:
        with self._lock:
            if (program := self._kept.get(key)) is None:
                program, self._has_grown = self._kept.setdefault(key, make()), True
            self._kept.move_to_end(key)
            program.call = self._call
            return program

    def begin_call(self) -> None:
        with self._lock:
            total = sum(each.equations for each in self._kept.values()) if self._has_grown else 0
            while total > MOST_EQUATIONS and next(iter(self._kept.values())).call != self._call:
                total -= self._kept.popitem(last=False)[1].equations
            self._call, self._has_grown = self._call + 1, total > MOST_EQUATIONS


def _at_once(work: Callable[[], Any]) -> Future[Any]:
    done = Future[Any]()
    done.set_result(work())
    return done


def _as_shapes(tree: Any, avals: list[tuple[Any, Any, bool]]) -> Any:
    return tree.unflatten([jax.ShapeDtypeStruct(s, d, weak_type=weak) for s, d, weak in avals])


def _count_equations(part: Any) -> int:
    """Of a jaxpr, with those of its loops, branches and calls."""
    if isinstance(part, tuple):
        return sum(map(_count_equations, part))
    equations = getattr(part, "eqns", ())
    return sum(1 + _count_equations(tuple(equation.params.values())) for equation in equations)
