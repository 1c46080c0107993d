"""Runs the chains until they agree, and turns their visits into estimates.

A run consists of epochs, each as long as all those before it. The estimates come from the last two,
so that the first quarter of the run is always its burn-in.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

from jaxpic.core.bayes import Chain, Sampler, Visits, advance
from jaxpic.core.numerics import power_of_two
from jaxpic.methods.bayes.posterior import Posterior
from jaxpic.problem.precision import FIRST_RUN
from jaxpic.problem.running import memory
from jaxpic.problem.running.progress import report

_STEPS = 256  # In one call of the kernel, which starts by fitting each chain's model afresh.
_CAPACITY = 32  # The columns that a model has room for at first.
_WANTED_ERROR = 0.003
_MOST_MODELS = 100


class Estimates(NamedTuple):
    inclusion: np.ndarray  # (chains, T) each chain's own
    slopes: np.ndarray  # (p,) the mean of the least-squares slopes, with zero where left out
    models: list[np.ndarray]  # the terms of the best models seen, best first
    probabilities: np.ndarray  # of those
    held_back: float  # the mean of `Visits.held_back`
    n_steps: int

    @property
    def spread(self) -> np.ndarray:
        """The standard deviation among the chains of each inclusion probability."""
        return self.inclusion.std(axis=0, ddof=1)

    @property
    def errors(self) -> np.ndarray:
        """The standard errors of their means."""
        return self.spread / np.sqrt(len(self.inclusion))


@dataclass
class _Sums:
    """Weighted sums over some steps, with a row for each chain."""

    weight: np.ndarray
    inclusion: np.ndarray
    slopes: np.ndarray
    held_back: np.ndarray
    # A set of models that is fixed beforehand gets a share of the weight that estimates its
    # probability. Their posteriors are known up to a constant, which that share determines.
    known_weight: np.ndarray
    known_log_posterior: np.ndarray  # the log of the weighted sum of the sets' posteriors

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(
            weight=self.weight + other.weight,
            inclusion=self.inclusion + other.inclusion,
            slopes=self.slopes + other.slopes,
            held_back=self.held_back + other.held_back,
            known_weight=self.known_weight + other.known_weight,
            known_log_posterior=np.logaddexp(self.known_log_posterior, other.known_log_posterior),
        )


class Chains:
    """The first starts from the empty model, and the others from random ones."""

    def __init__(
        self, posterior: Posterior, gibbs: bool, swaps: bool, count: int, rng: np.random.Generator
    ) -> None:
        self.posterior = posterior
        self.rng = rng
        self.count = count
        self.done = 0
        self.target = posterior.target()
        self.sampler = Sampler._make([np.array(gibbs), np.array(float(swaps))])
        self._reserve(_CAPACITY)
        members = np.array([posterior.random_model(rng, _CAPACITY // 2) for _ in range(count)])
        members[0] = False
        self.state = Chain._make([members, np.zeros(count, bool)])
        # A model is known by the sum of its columns' tags. Padding has the last, which is zero.
        self.tags = np.pad(rng.integers(2**64, size=len(posterior.owners), dtype=np.uint64), (0, 1))
        self.best: dict[int, tuple[float, np.ndarray]] = {}

    def run(self, n_steps: int | None) -> Estimates:
        """So many steps, or by default until the standard errors are small or a limit is met."""
        first = n_steps or 4 * _STEPS
        self._epoch(first // 4, n_steps)
        last = self._epoch(first // 2, n_steps)
        while True:
            before = last
            last = self._epoch(max(first, 2 * self.done), n_steps)
            estimates = self._estimates(before + last)
            if self.done >= (n_steps or self._limit) or estimates.errors.max() <= _WANTED_ERROR:
                return estimates

    @property
    def _limit(self) -> int:
        """The most steps of a default run. A step costs more with many columns or large models."""
        cost = len(self.posterior.owners) * max(self.capacity / _CAPACITY, 1)
        return power_of_two(2**21 / cost, 2**12, 2**17)

    def _epoch(self, end: int, n_steps: int | None) -> _Sums:
        def parts() -> Iterator[_Sums]:
            while self.done < end:
                most = n_steps or max(self._limit, end)
                report(f"steps: {self.done:,} of at most {most:,}", self.done / most)
                yield self._tally(*self._advance(min(_STEPS, end - self.done)))

        rest = parts()
        return sum(rest, next(rest))

    def _reserve(self, capacity: int) -> None:
        self.capacity = min(capacity, self.posterior.most_rank)
        p, r = self.target.vectors.shape
        blocks = sum(group.size * group.shape[1] for group in self.target.groups)
        needed = self.count * (self.capacity * (40 * r + 50 * _STEPS) + 200 * p + 50 * blocks)
        job = f"Sampling {self.count:,} chains of models with up to {self.capacity:,} columns"
        memory.require(needed, job, "Lower n_chains, prior_size or max_size.")

    def _advance(self, steps: int) -> tuple[np.ndarray, Visits]:
        """Take these steps. They are taken again if a model outgrew its room or lost accuracy."""
        uniforms = np.full((_STEPS, self.count, 2), -1.0)
        uniforms[:steps] = self.rng.random((steps, self.count, 2))
        refits = self.posterior.linear.cutoff < FIRST_RUN.cutoff()
        while True:
            arguments: tuple = self.target, self.sampler, self.state, uniforms
            state, sums, visits = jax.device_get(advance(self.capacity, refits, *arguments))
            if (visits.rank > self.capacity).any():
                self._reserve(2 * self.capacity)
            elif not visits.sound.all():
                refits = True
            else:
                self.state = state
                self.done = self.done + steps
                return sums, visits

    def _tally(self, inclusion: np.ndarray, visits: Visits) -> _Sums:
        weight = np.asarray(visits.weight)
        columns = np.asarray(visits.columns)
        width = len(self.tags)
        places = columns % width + width * np.arange(self.count)[:, None]
        slopes = np.bincount(
            places.ravel(), (weight[..., None] * visits.slopes).ravel(), width * self.count
        )
        tags = self.tags[columns].sum(axis=2)
        is_known = np.isin(tags, np.array(list(self.best), np.uint64))
        known = logsumexp([-np.inf, *(log for log, _ in self.best.values())])
        # A chain that took one step, half way through a swap, has no weight.
        total = np.maximum(weight.sum(axis=0), 1e-300)
        logs = np.asarray(visits.log_posterior)
        self._note_best(tags[~is_known], logs[~is_known], columns[~is_known])
        return _Sums(
            weight=total,
            inclusion=inclusion,
            slopes=slopes.reshape(self.count, width)[:, :-1],
            held_back=(weight * visits.held_back).sum(axis=0),
            known_weight=(weight * is_known).sum(axis=0),
            known_log_posterior=known + np.log(total),
        )

    def _note_best(self, tags: np.ndarray, logs: np.ndarray, columns: np.ndarray) -> None:
        distinct = np.unique(tags, return_index=True)[1]
        for i in distinct[np.argsort(-logs[distinct])[:_MOST_MODELS]]:
            self.best[int(tags[i])] = float(logs[i]), columns[i].copy()
        self.best = dict(sorted(self.best.items(), key=lambda item: -item[1][0])[:_MOST_MODELS])

    def _estimates(self, sums: _Sums) -> Estimates:
        weight = sums.weight
        owners = self.posterior.owners
        logs = np.array([log for log, _ in self.best.values()])
        exposure = logsumexp(sums.known_log_posterior - np.log(weight))
        with np.errstate(divide="ignore"):  # No known model may have been visited again.
            constant = np.log(np.sum(sums.known_weight / weight)) - exposure
        return Estimates(
            inclusion=np.minimum(sums.inclusion / weight[:, None], 1),
            slopes=(sums.slopes / weight[:, None]).mean(axis=0),
            models=[np.unique(owners[own[own >= 0]]) for _, own in self.best.values()],
            probabilities=np.exp(logs + min(constant, -logsumexp(logs))),
            held_back=float(np.mean(sums.held_back / weight)),
            n_steps=self.done,
        )
