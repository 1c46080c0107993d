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
from jaxpic.results.replace import replace_file
from jaxpic.results.result import add_tables_to_findings
from jaxpic.results.scan import Finding
from jaxpic.results.storage import FilePath

FORMAT = 3
# Of a round. The first changes format 1 into format 2, which holds the same fields.
_MIGRATIONS = (lambda content: None), add_tables_to_findings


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


def unpack(line: bytes, path: FilePath) -> Round:
    kinds = {"scan round": Round}
    return storage.from_bytes(line, path, FORMAT, kinds, "scan checkpoint", _MIGRATIONS)


class Journal:
    """`findings` are those that the file held at the start."""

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
        whole = 0  # the bytes of the lines that are whole
        saved = None
        if self._path.exists() and self._path.stat().st_size:
            with self._path.open("rb") as file:
                kinds = {"scan checkpoint": Job}
                saved = storage.from_bytes(file.readline(), path, FORMAT, kinds, "scan checkpoint")
                require_same(path, saved, settings, digests)
                whole = file.tell()
                while (line := file.readline()).endswith(b"\n"):
                    self.findings += unpack(line, path).findings
                    whole += len(line)
        digests["X or a covariate"] = digest(
            digest_columns(data.shared.design, data.shared.kept_columns)
        )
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


def _describe_options(options: ScanOptions) -> dict[str, object]:
    search = options.search
    return {
        "fdr": options.fdr,
        "alpha": search.alpha,
        "coverage": search.coverage,
        "n_permutations": search.draws.count,
        "max_steps": None if math.isinf(search.limit) else search.limit,
        "event": options.event,
        "estimates": options.estimates_weights,
        "key": np.asarray(jax.random.key_data(search.draws.key)).tolist(),
    }


def _fingerprint(family: Family | Loss) -> str:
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
