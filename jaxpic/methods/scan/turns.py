"""Lets plain functions take turns, so that many searches can wait for the same pass over X.

Each function has a thread of its own, but only one of them runs at any time, and in a fixed order.
So they need no locks, and give the same answer in every run. A function must not pause while it
holds a lock, as it would inside a `cached_property` on Python 3.11.
"""

from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from threading import Semaphore, Thread
from typing import Generic, TypeVar

Q = TypeVar("Q")
T = TypeVar("T")


class Turns(Generic[Q, T]):
    """Runs `work(ask)` a turn at a time. Each call of `ask(question)` ends a turn."""

    def __init__(self, work: Callable[[Callable[[Q], None]], T]) -> None:
        self.outcome = Future[T]()
        self._question: Q | None = None
        self._may_run = Semaphore(0)
        self._has_paused = Semaphore(0)
        self._is_abandoned = False
        Thread(target=self._run, args=[work], daemon=True).start()

    def take_turn(self) -> Q | None:
        """Run the work up to its next question, and return that. None says that it has ended."""
        self._question = None
        self._may_run.release()
        self._has_paused.acquire()
        return self._question

    def abandon(self) -> None:
        """Let the thread end at its next question."""
        self._is_abandoned = True
        self._may_run.release()

    def _run(self, work: Callable[[Callable[[Q], None]], T]) -> None:
        try:
            self._await_turn()
            self.outcome.set_result(work(self._ask))
        except BaseException as error:  # `outcome.result()` raises it in the caller's thread.
            self.outcome.set_exception(error)
        self._has_paused.release()

    def _ask(self, question: Q) -> None:
        self._question = question
        self._has_paused.release()
        self._await_turn()

    def _await_turn(self) -> None:
        self._may_run.acquire()
        if self._is_abandoned:
            raise CancelledError
