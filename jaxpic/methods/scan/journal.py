"""A scan's checkpoint: a file that gains a line with the findings of each round of batches.

Its first line describes the job. A line that a kill has cut short is dropped on resuming.
"""

import hashlib
import math
import os
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jaxpic.core.families import as_model
from jaxpic.core.families.glm import Family
from jaxpic.core.families.loss import Loss
from jaxpic.inputs.scan import ScanInputs
from jaxpic.methods.scan.options import ScanOptions
from jaxpic.problem.checkpoint import (
    check_path,
    describe,
    digest,
    digest_columns,
    require_same,
    require_shared,
)
from jaxpic.problem.running.placement import Placement
from jaxpic.results import storage
from jaxpic.results.findings import Finding
from jaxpic.results.replace import replace_file
from jaxpic.results.result import add_loci_to_findings, add_tables_to_findings
from jaxpic.results.storage import FilePath

FORMAT = 4
# The steps that bring a round of an earlier format up to date.
_MIGRATIONS = (
    lambda content: None,  # Format 2 holds the same fields as format 1.
    add_tables_to_findings,
    add_loci_to_findings,
)


@dataclass(frozen=True)
class Job:
    """The file's first line: what must be the same for a scan to resume from it."""

    options: dict[str, str]
    digests: dict[str, str]


@dataclass(frozen=True)
class Round:
    """The findings of one round of batches: a line of the file, or a message between hosts."""

    findings: tuple[Finding, ...]
    error: str = ""  # what has ended the job on a host


def pack(content: Job | Round) -> bytes:
    """The line of the file that holds this `content`."""
    kind = "scan checkpoint" if isinstance(content, Job) else "scan round"
    return storage.to_bytes(FORMAT, kind, storage.encode(content))


def unpack(line: bytes, path: FilePath) -> Round:
    """The round that a `line` holds. The `path` is named in any error."""
    kinds = {"scan round": Round}
    return storage.from_bytes(line, path, FORMAT, kinds, "scan checkpoint", _MIGRATIONS)


class Journal:
    """The checkpoint at `path`. It is started, or checked against the job and read if it exists.

    `findings` are those that the file held at the start.
    """

    def __init__(
        self, path: FilePath, data: ScanInputs, placement: Placement, options: ScanOptions
    ) -> None:
        check_path(path)
        self.findings: list[Finding] = []
        self._path = Path(path).expanduser()
        self._writes = placement.writes_files
        settings, digests = describe(data.shared, _describe_options(options))
        family = options.family
        settings["family"] = family if isinstance(family, str) else _fingerprint(family)
        digests |= {"windows": digest(data.windows), "Y": _digest_responses(data)}
        whole_bytes = 0
        saved = self._read_job(path)
        if saved:
            require_same(path, saved, settings, digests)  # X comes last, since it costs a pass.
            whole_bytes = self._read_rounds(path)
        columns = digest_columns(data.shared.design, data.shared.kept_columns)
        digests["X or a covariate"] = digest(columns)
        if saved:
            require_same(path, saved, settings, digests)
        require_shared(path, placement, len(self.findings))
        if self._writes and saved:
            os.truncate(self._path, whole_bytes)
        elif self._writes:
            replace_file(path, pack(Job(settings, digests)))

    def add(self, findings: list[Finding]) -> None:
        """Append a round's `findings`, and wait until they are on the disk."""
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

    def _read_job(self, path: FilePath) -> Job | None:
        """The job that the first line describes. None if the file is missing or empty."""
        if not (self._path.exists() and self._path.stat().st_size):
            return None
        with self._path.open("rb") as file:
            line = file.readline()
        return storage.from_bytes(line, path, FORMAT, {"scan checkpoint": Job}, "scan checkpoint")

    def _read_rounds(self, path: FilePath) -> int:
        """Add the saved rounds to `findings`. It returns the bytes up to the last whole line."""
        with self._path.open("rb") as file:
            whole_bytes = len(file.readline())
            while (line := file.readline()).endswith(b"\n"):
                self.findings += unpack(line, path).findings
                whole_bytes += len(line)
        return whole_bytes


def _describe_options(options: ScanOptions) -> dict[str, object]:
    search = options.search
    return {
        "fdr": options.fdr,
        "alpha": search.alpha,
        "coverage": search.coverage,
        "n_permutations": search.draws.count,
        "draws": search.draws.kind,
        "kinship": search.kinship,
        "max_steps": None if math.isinf(search.limit) else search.limit,
        "event": options.event,
        "estimates": options.estimates_weights,
        "key": np.asarray(jax.random.key_data(search.draws.key)).tolist(),
    }


def _fingerprint(family: Family | Loss) -> str:
    """A user's family or loss has no fingerprint but its values, here at a few points."""
    model = as_model(family)
    eta = jnp.linspace(0.1, 0.9, 5)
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
        text = repr(values.tolist()) if values.dtype == object else digest(values)
        hashed.update(text.encode())
    return hashed.hexdigest()
