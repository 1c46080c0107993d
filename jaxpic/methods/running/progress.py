"""A progress bar for long runs, and the pauses at which Ctrl-C takes effect."""

import sys
import time
import warnings
from typing import Any, Self

from jax import Array

_DELAY = 2.0  # Seconds before an automatic bar appears.


class Progress:
    """Counts the permutations that have stopped, beside the current step and its share done."""

    def __init__(self, setting: bool | str, total: int) -> None:
        self._step = 1
        self._running: Array | None = None
        self._bar: Any = None
        self._logs = setting is True and not _is_watched()  # A log file gets a line per step.
        self._total, self._start = total, time.monotonic()
        if setting is not False and _is_watched():
            with warnings.catch_warnings():  # A notebook without widgets gets the text bar.
                warnings.simplefilter("ignore")
                from tqdm.auto import tqdm
            self._bar = tqdm(
                total=total,
                desc="step 1",
                delay=0 if setting is True else _DELAY,
                leave=False,
                miniters=0,
                bar_format="{desc} |{bar}| {n}/{total} permutations stopped [{elapsed}]",
            )

    def watch(self, share: float, running: Array) -> None:
        """Wait for the kernel before `running`, so that at most two are ever queued."""
        if self._running is not None:
            self._running.block_until_ready()
        self._running = running
        if self._bar is not None:
            self._bar.set_description_str(f"step {self._step}: {share:4.0%}", refresh=False)
            self._bar.update(0)

    def step_done(self, steps: int, stopped: int) -> None:
        self._step = steps + 1
        if self._logs and steps:
            line = f"step {steps}: {stopped}/{self._total} permutations stopped"
            print(f"{line} [{time.monotonic() - self._start:.0f} s]", file=sys.stderr, flush=True)
        if self._bar is not None:
            self._bar.update(stopped - self._bar.n)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()


def _is_watched() -> bool:
    """Whether a person is likely to see stderr: on a terminal or in a notebook."""
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return True
    return sys.stderr is not None and sys.stderr.isatty()
