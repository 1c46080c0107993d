"""The `checkpoint` option: a small file from which a killed run goes on.

For a run of PIC, it holds which terms entered and where each permutation stopped. Everything else
is recomputed, so it does not depend on the container, the block sizes or the devices.
"""

import glob
import hashlib
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpic.core.design.blocks import plan_blocks
from jaxpic.core.references import DRAWS
from jaxpic.inputs.checked import Inputs
from jaxpic.inputs.design import Design
from jaxpic.problem.prepared import Problem
from jaxpic.problem.running.placement import Placement
from jaxpic.problem.running.progress import track
from jaxpic.problem.running.stream import Blocks
from jaxpic.results import storage
from jaxpic.results.replace import check_writable
from jaxpic.results.storage import FilePath

FORMAT = 2
_CAREFUL = ".careful-"  # A careful run's file has this after the name, and then its cut-off.
_AFRESH = "Delete it to start afresh, or name another file."
# The options that earlier releases had no choice of.
_UNRECORDED = {"draws": "independent", "kinship": "None"}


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
    """The file of one job, which the `key`, the `options` and the problem's data describe.

    `saved` is what it held at the start: a `Saved`, one of the `other_kinds`, or None.
    """

    def __init__(
        self,
        path: FilePath,
        problem: Problem,
        key: Array,
        options: Mapping[str, object],
        other_kinds: Mapping[str, type] = {},
    ) -> None:
        """Refuses an unusable file now, as far as that needs no pass over X."""
        if problem.precision.is_careful:  # Its steps differ from those of the first run.
            path = f"{path}{_CAREFUL}{problem.precision.cutoff():.0e}"
        check_path(path)
        self.path = path
        words = np.asarray(jax.random.key_data(key)).tolist()
        self.options, self.digests = describe(problem.inputs, {"key": words, **options})
        self._writes = problem.placement.writes_files
        self.saved: object = None
        size = 0
        if (file := Path(path).expanduser()).exists():
            kinds = {"checkpoint": Saved, **other_kinds}
            self.saved = storage.read(path, FORMAT, kinds, "checkpoint", [_to_format_2])
            size = file.stat().st_size
        self._compare()
        require_shared(path, problem.placement, size)

    def check_columns(self, digests: np.ndarray) -> None:
        """`digests` has one number per column of the design."""
        self.digests["X"] = digest(digests)
        self._compare()

    def check_fit(self, saved: float, deviance: float) -> None:
        """A user's family or loss has no fingerprint but the deviances of its fits."""
        if not np.isclose(deviance, saved, rtol=1e-4, atol=1e-9):
            raise ValueError(f"The checkpoint {self.path} is of another family or loss. {_AFRESH}")

    def write(self, kind: str, content: object) -> None:
        if not self._writes:
            return
        try:
            storage.write(self.path, FORMAT, kind, storage.encode(content))
        except OSError as error:
            raise OSError(
                f"The checkpoint {self.path} could not be written ({error}). The last good one is "
                "whole: mend the cause, and run again to resume from it."
            ) from error

    def _compare(self) -> None:
        if self.saved is not None:
            require_same(self.path, self.saved, self.options, self.digests)


def digest_columns(design: Design, kept: np.ndarray) -> np.ndarray:
    """A number for each column of the `design`, as a run of PIC finds it, from a pass over X."""
    n, p = design.shape
    free = np.delete(np.arange(p), kept)
    plans = plan_blocks(free, None, max(2**22 // n, 8)) if len(free) else []
    blocks = Blocks(design, plans, None, Placement(), "nothing", n)
    blocks.hashes = True
    for i in track(range(len(plans)), "blocks of X checked", len(plans)):
        blocks.block(i)
    if len(kept):
        blocks.term(kept)
    return blocks.digests[:-1]


def begun_draws(path: FilePath | None) -> str | None:
    """The kind of draws in the checkpoint at `path`, or in that of its careful run, if any.

    It takes that of a scan too. A file that cannot be read is refused later, with the reason.
    """
    if not isinstance(path, str | os.PathLike):
        return None
    file = Path(path).expanduser()
    for each in file, *sorted(file.parent.glob(glob.escape(file.name) + _CAREFUL + "*")):
        with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
            with each.open("rb") as lines:
                document = json.loads(lines.readline())
            kind = (_UNRECORDED | dict(document["content"]["options"]))["draws"]
            return kind if kind in DRAWS else None
    return None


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
        if (before := (_UNRECORDED | saved.options).get(name)) != value:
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
