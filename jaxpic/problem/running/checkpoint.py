"""The `checkpoint` option: a small file from which a killed run goes on.

It holds which terms entered and where each permutation stopped. Everything else is recomputed, so
it does not depend on the container, the block sizes or the devices.
"""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxpic.inputs.checked import Inputs
from jaxpic.problem.running.placement import Placement
from jaxpic.results import storage
from jaxpic.results.replace import check_writable

FORMAT = 2
_AFRESH = "Delete it to start afresh, or name another file."


@dataclass(frozen=True)
class Entry:
    """What the file holds of a `StepRecord`."""

    columns: tuple[int, ...]  # of the design
    deviance: float
    failures: int
    twin: int  # the design column that is nearly equal to the term, or -1


@dataclass(frozen=True)
class Saved:
    options: dict[str, str]
    digests: dict[str, str]
    entries: tuple[Entry, ...]
    stops: np.ndarray  # each reference's N in turn
    fakes: np.ndarray  # a row of as many per step, if the run is exhaustive


def _to_format_2(content: dict[str, Any]) -> None:
    """Format 1 knew one statistic, no clusters and no twins."""
    content["options"] += [["statistic", "deviance"], ["method", "pic"]]
    content["digests"].append(["clusters", ""])
    for entry in content["entries"]:
        entry["twin"] = -1


class Checkpoint:
    def __init__(self, path: Any, inputs: Inputs, placement: Placement, /, **options: Any) -> None:
        """Refuses an unusable file now, as far as that needs no pass over X."""
        check_path(path)
        self.path, (self._options, self._digests) = path, describe(inputs, options)
        self._writes = placement.writes_files
        self.saved: Saved | None = None
        if Path(path).expanduser().exists():
            self.saved = storage.read(
                path, FORMAT, {"checkpoint": Saved}, "checkpoint", [_to_format_2]
            )
        self._compare()
        require_shared(path, placement, len(self.saved.entries) if self.saved else 0)

    def check_columns(self, digests: np.ndarray) -> None:
        """`digests` has one number per column of the design."""
        self._digests["X"] = digest(digests)
        self._compare()

    def check_fit(self, entry: Entry, deviance: float) -> None:
        """A user's family or loss has no fingerprint but the fits that it makes."""
        if not np.isclose(deviance, entry.deviance, rtol=1e-4, atol=1e-9):
            raise ValueError(f"The checkpoint {self.path} is of another family or loss. {_AFRESH}")

    def write(self, entries: tuple[Entry, ...], stops: np.ndarray, fakes: np.ndarray) -> None:
        if not self._writes:
            return
        saved = Saved(self._options, self._digests, entries, stops, fakes)
        try:
            storage.write(self.path, FORMAT, "checkpoint", storage.encode(saved))
        except OSError as error:
            raise OSError(
                f"The checkpoint {self.path} could not be written ({error}). The last good one is "
                "whole: mend the cause, and run again to resume from it."
            ) from error

    def _compare(self) -> None:
        if self.saved is not None:
            require_same(self.path, self.saved, self._options, self._digests)


def check_path(path: Any) -> None:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a file, not {path!r}.")
    check_writable(path)


def require_shared(path: Any, placement: Placement, n_saved: int) -> None:
    """Every host must have found as much in the file."""
    if np.ptp(placement.poll(n_saved)):
        raise ValueError(f"The hosts see different files at {path}. Use a shared file system.")


def describe(inputs: Inputs, options: dict[str, Any]) -> tuple[dict[str, str], dict[str, str]]:
    """A job's options as text, and digests of its data other than the values of X."""
    observed, schema = inputs.observed, inputs.design.schema
    options = options | {
        "family": f"{observed.outcome.family} ({observed.outcome.link})",
        "keep": [schema.name(j) for j in inputs.keep],
        "missing": inputs.treatment.missing,
    }
    digests = {
        "shape of X": digest(np.array(inputs.design.shape)),
        "y": digest(observed.y.astype(float)),
        "weights": digest(observed.weights),
        "offset": digest(observed.offset),
        "blocks": digest(observed.strata),
        "clusters": digest(observed.clusters),
        "groups": digest(inputs.terms.design_codes),
    }
    return {name: str(value) for name, value in options.items()}, digests


def require_same(path: Any, saved: Any, options: dict[str, str], digests: dict[str, str]) -> None:
    """Refuse a checkpoint whose `saved` options or digests are not these."""
    for name, value in options.items():
        if (before := saved.options.get(name)) != value:
            raise ValueError(
                f"The checkpoint {path} was made with {name} = {before}, not {value}. {_AFRESH}"
            )
    for name, value in digests.items():
        if saved.digests.get(name) != value:
            raise ValueError(
                f"The checkpoint {path} is of other data: its {name} differs. {_AFRESH}"
            )


def digest(array: np.ndarray | None) -> str:
    return "" if array is None else hashlib.sha256(array.astype("<f8").tobytes()).hexdigest()
