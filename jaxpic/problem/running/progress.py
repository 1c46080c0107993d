"""The `progress` option: a bar for long runs, or lines for a log file.

Any loop in a one-call function can `track` its items or `report` how far it is.
"""

import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

from jaxpic.core.options import check_choice

T = TypeVar("T")

_DELAY = 2.0  # Seconds before an automatic bar appears.
_LOG_INTERVAL = 10.0  # Seconds between the lines of a log, unless a line marks a milestone.


@dataclass
class _Display:
    logs: bool
    due: float  # the time before which nothing is shown
    start: float = field(default_factory=time.monotonic)
    bar: Any = None
    outer: str = ""  # the text of the outermost tracked loop, shown in place of inner loops' text
    share: float = 0.0

    def show(self, text: str, share: float, milestone: bool) -> None:
        now = time.monotonic()
        if now < self.due and not (self.logs and milestone):
            return
        if self.logs:
            print(f"{text} [{now - self.start:.0f} s]", file=sys.stderr, flush=True)
            self.due = now + _LOG_INTERVAL
            return
        if self.bar is None:
            with warnings.catch_warnings():  # A notebook without widgets gets the text bar.
                warnings.simplefilter("ignore")
                from tqdm.auto import tqdm
            self.bar = tqdm(total=1, leave=False, bar_format="{desc} |{bar}|")
        self.bar.n = share
        self.due = now + 0.1
        self.bar.set_description_str(f"{text} [{now - self.start:.0f} s]")


_display = ContextVar[_Display | None]("display", default=None)


@contextmanager
def showing(setting: bool | str) -> Iterator[None]:
    """The scope of one call. "auto" shows a bar only where a person is likely to see it."""
    check_choice("progress", setting, ["auto", True, False])
    display = None
    if setting is True or (setting == "auto" and _is_watched()):
        delay = _DELAY if setting == "auto" else 0.0
        display = _Display(logs=not _is_watched(), due=time.monotonic() + delay)
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)
        if display and display.bar is not None:
            display.bar.close()


def report(text: str, share: float = 0.0, milestone: bool = False) -> None:
    """Show `text` beside a bar that is filled to `share`. A log gets every `milestone`."""
    display = _display.get()
    if display and display.outer:
        display.show(display.outer, display.share, milestone)
    elif display:
        display.show(text, share, milestone)


def track(items: Iterable[T], noun: str, total: int | None = None) -> Iterator[T]:
    """The `items`, counted as they are used. Without a `total` the bar stays empty."""
    display = _display.get()
    owns = display is not None and not display.outer

    def count(done: int) -> None:
        if display and owns:
            display.outer = f"{noun}: {done:,}" + (f" of {total:,}" if total else "")
            display.share = done / total if total else 0.0
        report("")

    try:
        count(0)
        for done, item in enumerate(items, 1):
            yield item
            count(done)
    finally:
        if display and owns:
            display.outer = ""


def _is_watched() -> bool:
    """Whether stderr is a terminal or a notebook."""
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return True
    return sys.stderr is not None and sys.stderr.isatty()
