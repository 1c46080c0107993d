"""Shares a scan's responses out in batches, among the devices and the hosts."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from threading import Event, Lock

import jax
import numpy as np

from jaxpic.core.device import by_device
from jaxpic.core.kernels import in_any_thread
from jaxpic.inputs.scan import ScanInputs
from jaxpic.methods.scan.journal import Round, pack, unpack
from jaxpic.methods.scan.options import ScanOptions
from jaxpic.methods.scan.worker import Worker
from jaxpic.problem.running.placement import Placement
from jaxpic.problem.running.progress import report
from jaxpic.results.findings import Finding

_LANES = 2  # Batches at once on a device, which works on one while the host is busy with another.
_BATCH_BYTES = 2**30  # For what the responses of one batch hold between passes.

Batches = dict[int, list[int]]  # For each lane, the positions in Y of its responses.


class Job:
    """In each round every lane takes a batch, and then the hosts exchange their findings."""

    def __init__(self, data: ScanInputs, options: ScanOptions, placement: Placement) -> None:
        self._data = data
        self._options = options
        self._placement = placement
        self._devices = [None] if placement.mesh is None else list(placement.mesh.devices.flat)
        self._workers: dict[int, Worker] = {}
        self._n_done = 0
        self._has_ended = Event()
        self._host = Lock()

    def rounds(self, done: set[int]) -> Iterator[list[Finding]]:
        """The findings of each round, for the responses that are not `done`."""
        batches = self._batches(done)
        n_lanes = _LANES * len(self._devices)
        self._n_done = len(done)
        for first in range(0, len(batches), n_lanes):
            self._watch(0, 0.0)
            lanes = enumerate(batches[first : first + n_lanes])
            found = self._round({lane: batch for lane, batch in lanes if self._is_local(lane)})
            self._n_done += len(found)
            yield found
        total = len(self._data.names)
        report(f"responses: {total:,} of {total:,}", 1.0, milestone=True)

    def _batches(self, done: set[int]) -> list[list[int]]:
        """Neighbouring windows go together, since they share tiles of X."""
        data = self._data
        left = [j for j in np.lexsort(data.windows.T[::-1]).tolist() if j not in done]
        most = min(by_device(64, 1024), -(-len(left) // len(self._devices)))
        for_fits = 32 * (len(data.shared.kept_columns) + 8) * len(data.shared.design.rows)
        for_fakes = 64 * self._options.search.draws.count
        batches: list[list[int]] = []
        held = 0
        for j in left:
            size = for_fits + for_fakes + 48 * len(data.window(j))
            if not batches or len(batches[-1]) == most or held + size > _BATCH_BYTES:
                batches.append([])
                held = 0
            batches[-1].append(j)
            held += size
        return batches

    def _round(self, batches: Batches) -> list[Finding]:
        """An error on one host ends the job on all, or the others would wait for it."""
        if not self._placement.spans_hosts:
            return self._on_local_devices(batches)
        try:
            own = Round(tuple(self._on_local_devices(batches)))
        except (ValueError, OSError, MemoryError) as error:
            own = Round((), f"On process {jax.process_index()}: {error}")
        rounds = self._exchange(own)
        for failed in (each for each in rounds if each.error):
            raise ValueError(failed.error)
        return [finding for each in rounds for finding in each.findings]

    def _exchange(self, own: Round) -> list[Round]:
        """Every host's round."""
        message = np.frombuffer(pack(own), np.uint8)
        sizes = self._placement.poll(len(message))
        room = 2 ** int(sizes.max()).bit_length()
        messages = self._placement.poll(np.pad(message, (0, room - len(message))))
        pairs = zip(messages, sizes, strict=True)
        return [unpack(message[:size].tobytes(), "A message") for message, size in pairs]

    def _on_local_devices(self, batches: Batches) -> list[Finding]:
        if len(batches) < 2:
            return [found for lane in batches for found in self._analyse(lane, batches[lane])]
        with ThreadPoolExecutor(len(batches)) as pool:
            try:
                parts = list(pool.map(in_any_thread(self._analyse), batches, batches.values()))
            except BaseException:
                self._has_ended.set()  # Or Ctrl-C would wait for every batch.
                raise
        return [finding for part in parts for finding in part]

    def _device(self, lane: int) -> "jax.Device | None":
        return self._devices[lane % len(self._devices)]

    def _is_local(self, lane: int) -> bool:
        device = self._device(lane)
        return device is None or device.process_index == jax.process_index()

    def _analyse(self, lane: int, batch: list[int]) -> list[Finding]:
        device = self._device(lane)
        with nullcontext() if device is None else jax.default_device(device):
            if lane not in self._workers:
                self._workers[lane] = Worker(self._data, self._options, self._watch, self._host)
            return self._workers[lane].analyse(batch)

    def _watch(self, ended: int, share: float) -> None:
        if self._has_ended.is_set():
            raise InterruptedError("The job has ended.")
        done = self._n_done + ended
        total = len(self._data.names)
        report(f"responses: {done:,} of {total:,}; pass over X: {share:4.0%}", done / total)
