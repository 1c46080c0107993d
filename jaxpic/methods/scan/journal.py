"""A scan's checkpoint: a file that gains a line with the findings of each round of batches.

Its first line describes the job. A line that a kill has cut short is dropped on resuming.
"""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpic.core.design.blocks import plan_blocks
from jaxpic.core.families import as_model
from jaxpic.inputs.scan import ScanInputs
from jaxpic.problem.running.checkpoint import (
    check_path,
    describe,
    digest,
    require_same,
    require_shared,
)
from jaxpic.problem.running.placement import Placement
from jaxpic.problem.running.progress import track
from jaxpic.problem.running.stream import Blocks
from jaxpic.results import storage
from jaxpic.results.replace import replace_file
from jaxpic.results.scan import Finding

FORMAT = 2
_SAVED = ("fdr", "alpha", "coverage", "n_permutations", "max_steps", "event", "estimates")


@dataclass(frozen=True)
class Job:
    options: dict[str, str]
    digests: dict[str, str]


@dataclass(frozen=True)
class Round:
    """This is also what the hosts send each other."""

    findings: tuple[Finding, ...]
    error: str = ""  # what has ended the job on a host


def pack(content: Job | Round) -> bytes:
    kind = "scan checkpoint" if isinstance(content, Job) else "scan round"
    return storage.to_bytes(FORMAT, kind, storage.encode(content))


def unpack(line: bytes, path: Any) -> Round:
    return storage.from_bytes(line, path, FORMAT, {"scan round": Round}, "scan checkpoint")


class Journal:
    """`findings` are those that the file held at the start."""

    def __init__(
        self, path: Any, data: ScanInputs, placement: Placement, options: Mapping[str, Any]
    ) -> None:
        check_path(path)
        self._path, self.findings = Path(path).expanduser(), list[Finding]()
        self._writes = placement.writes_files
        family = options["family"]
        settings = {name: options[name] for name in _SAVED} | {"key": options["key"][0].tolist()}
        settings, digests = describe(data.shared, settings)
        settings["family"] = family if isinstance(family, str) else _fingerprint(family)
        digests |= {"windows": digest(data.windows), "Y": _digest_responses(data)}
        whole, saved = 0, None
        if self._path.exists() and self._path.stat().st_size:
            with self._path.open("rb") as file:
                kinds = {"scan checkpoint": Job}
                saved = storage.from_bytes(file.readline(), path, FORMAT, kinds, "scan checkpoint")
                require_same(path, saved, settings, digests)
                whole = file.tell()
                while (line := file.readline()).endswith(b"\n"):
                    self.findings += unpack(line, path).findings
                    whole += len(line)
        digests["X or a covariate"] = _digest_columns(data)
        if saved:
            require_same(path, saved, settings, digests)
        require_shared(path, placement, len(self.findings))
        if self._writes and saved:
            os.truncate(self._path, whole)
        elif self._writes:
            replace_file(path, pack(Job(settings, digests)))

    def add(self, findings: list[Finding]) -> None:
        if not self._writes:
            return
        try:
            with self._path.open("ab") as file:
                file.write(pack(Round(tuple(findings))))
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise OSError(
                f"The checkpoint {self._path} could not be written ({error}). What it held is "
                "whole: mend the cause, and run again to resume from it."
            ) from error


def _fingerprint(family: Any) -> str:
    """A user's family or loss has no fingerprint but its values, here at a few points."""
    model, eta = as_model(family), jnp.linspace(0.1, 0.9, 5)
    try:
        deviance = float(model.deviance(eta, eta[::-1], jnp.ones(len(eta))))
    except (TypeError, ValueError):  # It does not take such a response.
        return model.name
    return f"{model.name} ({model.link}, {deviance:.5g})"


def _digest_responses(data: ScanInputs) -> str:
    hashed = hashlib.sha256(repr(data.names).encode())
    for j in range(len(data.names)):
        try:
            values = data.response(j).values
        except (TypeError, ValueError):  # The scan will list it with its reason.
            continue
        is_text = values.dtype == object
        hashed.update(repr(values.tolist()).encode() if is_text else digest(values).encode())
    return hashed.hexdigest()


def _digest_columns(data: ScanInputs) -> str:
    """It takes a pass over X."""
    design, kept = data.shared.design, data.shared.kept_columns
    n, p = design.shape
    plans = (
        plan_blocks(np.delete(np.arange(p), kept), None, max(2**22 // n, 8))
        if p > len(kept)
        else []
    )
    blocks = Blocks(design, plans, None, Placement(), "nothing", n)
    blocks.hashes = True
    for i in track(range(len(plans)), "blocks of X checked", len(plans)):
        blocks.block(i)
    if len(kept):
        blocks.term(kept)
    return digest(blocks.digests[:-1])
