"""Many responses against one X, in one call."""

import math
import os
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from threading import Event
from typing import Any

import jax
import numpy as np

from jaxpic.core.device import by_device
from jaxpic.core.families import as_model
from jaxpic.core.families.glm import Family
from jaxpic.core.families.loss import Loss
from jaxpic.core.kernels import in_any_thread
from jaxpic.core.options import as_key, check_choice, check_level, check_limit
from jaxpic.inputs.arrays import count
from jaxpic.inputs.cautions import warn
from jaxpic.inputs.scan import VECTORS, ScanInputs, check_scan_inputs
from jaxpic.methods.discover.pvalues import LEAST_FITTED
from jaxpic.methods.scan.journal import Journal, Round, pack, unpack
from jaxpic.methods.scan.linear import PIECES
from jaxpic.methods.scan.worker import Worker
from jaxpic.problem.call import one_call
from jaxpic.problem.resampling import check_permutations
from jaxpic.problem.running import memory
from jaxpic.problem.running.blas import one_blas_thread
from jaxpic.problem.running.placement import Placement, as_placement
from jaxpic.problem.running.progress import report
from jaxpic.problem.variances import require_estimable
from jaxpic.results.discover import Settings
from jaxpic.results.pic import require_clusters, warn_if_coarse
from jaxpic.results.records import Context
from jaxpic.results.scan import Finding, Scan, with_threshold

_LANES = 2  # Batches at once on a device, which works on one while the host is busy with another.
_BATCH_BYTES = 2**30  # For what the responses of one batch hold between passes.


@one_call
def scan(
    X: Any,
    Y: Any,
    *,
    windows: Any = None,
    fdr: float = 0.05,
    key: Any = 0,
    alpha: float = 0.05,
    coverage: float = 0.95,
    n_permutations: int = 1000,
    family: str | Family | Loss = "auto",
    event: Any = None,
    keep: Any = None,
    covariates: Any = None,
    groups: Any = None,
    weights: Any = None,
    offset: Any = None,
    blocks: Any = None,
    clusters: Any = None,
    missing: str = "raise",
    max_steps: int | None = None,
    progress: bool | str = "auto",
    devices: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Scan:
    """Test many responses against X, and find the signals of those that pass.

    Each response gets a p-value for its best column that allows for the search, and a q-value by
    Benjamini and Hochberg (1995). If that is at most `fdr`, it gets the signals and credible sets
    of `jaxpic.discover`. Apart from its q-value, its result does not depend on the other responses.
    One that cannot be tested is listed in `skipped` with the reason.

    Args:
        Y: A table (n, m) with a column per response. A missing value drops that row for that
            response alone, whatever `missing` is.
        windows: Positions (m, 2) of columns: response j is tested against `X[:, a:b]`, where
            `a, b = windows[j]`. A group counts whole if any of it is in the window. By default
            each response is tested against all of X.
        fdr: The false discovery rate among the responses that pass.
        alpha: The level at which each signal of a response must beat the fakes.
        family: "auto" chooses one for each response. "cox" is refused.
        event: Under "auto" it applies to the responses that have two labels.
        missing: What to do with missing values in X and in the other shared inputs.
        devices: Each works on its own batches of responses. Every host gets the whole result.
        checkpoint: A file that saves the responses that are done, and from which a job resumes.

    The other options are those of `jaxpic.discover`, and hold for all responses.

    >>> import jaxpic, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X, Y = rng.normal(size=(200, 60)), rng.normal(size=(200, 3))
    >>> Y[:, 1] += X[:, 25]
    >>> result = jaxpic.scan(X, Y, windows=[(0, 30), (20, 50), (40, 60)])
    >>> result.passed.tolist(), result[1].selected.tolist()
    ([False, True, False], [25])
    """
    fdr, alpha = check_level("fdr", fdr), check_level("alpha", alpha)
    coverage, n_permutations = check_level("coverage", coverage), check_permutations(n_permutations)
    check_limit("max_steps", max_steps)
    if estimates := isinstance(weights, str):
        check_choice("weights", weights, ["estimated"])
        weights = None
    _check_family(locals())
    key, placement = as_key(key), as_placement(devices)
    key = np.asarray(jax.random.key_data(key)), jax.random.key_impl(key)
    options = dict(locals())
    shared = {name: options[name] for name in ("keep", "covariates", "groups", "missing", *VECTORS)}
    data = check_scan_inputs(X, Y, windows, **shared)
    inputs, (n, _) = data.shared, data.shared.design.shape
    require_clusters(inputs.observed.outcome.n_clusters, alpha)
    warn_if_coarse(alpha, n_permutations)
    _warn_if_floored(inputs.observed.outcome.n_clusters, n_permutations, fdr, len(data.names))
    memory.require(96 * PIECES[-1] * n, f"A scan of {n:,} rows", "Call discover on each response.")

    journal = None if checkpoint is None else Journal(checkpoint, data, placement, options)
    findings = list(journal.findings) if journal else []
    with one_blas_thread():
        for found in _Job(data, options, placement).rounds({each.position for each in findings}):
            findings += found
            if journal:
                journal.add(found)

    findings = with_threshold(sorted(findings, key=lambda each: each.position), fdr)
    if skipped := [each for each in findings if each.reason]:
        name, reason = data.names[skipped[0].position], skipped[0].reason
        warn(f"Skipped {count(len(skipped), 'response')}. The first is {name!r}: {reason}")
    if event is not None and not any(f.context and f.context.outcome.classes for f in findings):
        warn(f"event is {event!r}, but no response was read as two labels. Leave it out.")
    schema, treatment = inputs.design.schema, inputs.treatment
    excluded = {schema.name(j): reason for j, reason in sorted(inputs.excluded.items())}
    described = inputs.observed.outcome, treatment, n, inputs.terms.count, inputs.keep
    settings = Settings(alpha, coverage, n_permutations)
    context = Context(schema, *described, excluded, {}, inputs.design.notes)
    return Scan(context, data.names, data.windows, tuple(findings), settings, fdr)


def _warn_if_floored(n_clusters: int, n_draws: int, fdr: float, m: int) -> None:
    floors = {
        count(n_clusters, "cluster"): 0.5 ** (n_clusters - 1) * bool(n_clusters),
        count(n_draws, "permutation"): (n_draws < LEAST_FITTED) / (n_draws + 1),
    }
    for cause, floor in floors.items():
        if (needed := math.ceil(floor * m / fdr)) > 1:
            warn(
                f"With {cause} no p-value is below {floor:.2g}, so no response can pass unless "
                f"{needed:,} do, however strong it is. Use more of them, or scan fewer responses."
            )


def _check_family(options: Mapping[str, Any]) -> None:
    """Refuse what would fail for every response."""
    family, weighted = options["family"], options["weights"] is not None
    if isinstance(family, str) and family == "auto":
        return
    model = as_model(family, weighted, options["offset"] is not None)
    if model.takes == "survival":
        raise ValueError(
            'A response of a scan is one column, and family="cox" needs two. Call discover on each.'
        )
    if options["event"] is not None and model.takes != "two labels":
        raise ValueError('event names one of two labels. Pass family="binomial", or leave it out.')
    if options["estimates"]:
        require_estimable(model)


class _Job:
    """In each round every lane takes a batch, and then the hosts exchange their findings."""

    def __init__(self, data: ScanInputs, options: Mapping[str, Any], placement: Placement) -> None:
        self._data, self._placement, self._done = data, placement, 0
        self._devices = [None] if placement.mesh is None else list(placement.mesh.devices.flat)
        self._options, self._workers, self._ended = options, dict[int, Worker](), Event()

    def rounds(self, done: set[int]) -> Iterator[list[Finding]]:
        batches, total, size = (
            self._batches(done),
            len(self._data.names),
            _LANES * len(self._devices),
        )
        self._done = len(done)
        for first in range(0, len(batches), size):
            self._watch(0, 0.0)
            work = enumerate(batches[first : first + size])
            found = self._round([(k, batch) for k, batch in work if _is_local(self._device(k))])
            self._done += len(found)
            yield found
        report(f"responses: {total:,} of {total:,}", 1.0, milestone=True)

    def _batches(self, done: set[int]) -> list[list[int]]:
        """Neighbouring windows go together, since they share tiles of X."""
        data, batches, held = self._data, list[list[int]](), 0
        left = [j for j in np.lexsort(data.windows.T[::-1]).tolist() if j not in done]
        most = min(by_device(64, 1024), -(-len(left) // len(self._devices)))
        per_row = 32 * (len(data.shared.kept_columns) + 8) * len(data.shared.design.rows)
        for j in left:
            size = per_row + 48 * len(data.window(j)) + 64 * self._options["n_permutations"]
            if not batches or len(batches[-1]) == most or held + size > _BATCH_BYTES:
                batches.append([])
                held = 0
            batches[-1].append(j)
            held += size
        return batches

    def _round(self, work: list[tuple[int, list[int]]]) -> list[Finding]:
        """An error on one host ends the job on all, or the others would wait for it."""
        if not self._placement.spans_hosts:
            return self._on_local_devices(work)
        try:
            own = Round(tuple(self._on_local_devices(work)))
        except (ValueError, OSError, MemoryError) as error:
            own = Round((), f"On process {jax.process_index()}: {error}")
        line = np.frombuffer(pack(own), np.uint8)
        sizes = self._placement.poll(len(line))
        lines = self._placement.poll(
            np.pad(line, (0, 2 ** int(sizes.max()).bit_length() - len(line)))
        )
        rounds = [
            unpack(line[:k].tobytes(), "A message") for line, k in zip(lines, sizes, strict=True)
        ]
        for failed in (each for each in rounds if each.error):
            raise ValueError(failed.error)
        return [finding for each in rounds for finding in each.findings]

    def _on_local_devices(self, work: list[tuple[int, list[int]]]) -> list[Finding]:
        if len(work) < 2:
            return self._analyse(*work[0]) if work else []
        with ThreadPoolExecutor(len(work)) as pool:
            try:
                parts = list(pool.map(in_any_thread(self._analyse), *zip(*work, strict=True)))
            except BaseException:
                self._ended.set()  # Or Ctrl-C would wait for every batch.
                raise
        return [finding for part in parts for finding in part]

    def _device(self, lane: int) -> Any:
        return self._devices[lane % len(self._devices)]

    def _analyse(self, lane: int, batch: list[int]) -> list[Finding]:
        device = self._device(lane)
        with nullcontext() if device is None else jax.default_device(device):
            if lane not in self._workers:
                self._workers[lane] = Worker(self._data, self._options, self._watch)
            return self._workers[lane].analyse(batch)

    def _watch(self, ended: int, share: float) -> None:
        if self._ended.is_set():
            raise InterruptedError("The job has ended.")
        done, total = self._done + ended, len(self._data.names)
        report(f"responses: {done:,} of {total:,}; pass over X: {share:4.0%}", done / total)


def _is_local(device: Any) -> bool:
    return device is None or device.process_index == jax.process_index()
