"""The forward path: at each step the term of greatest merit enters (Lysen 2009, algorithm 1).

The path knows nothing of when to stop. A rule drives it with `start`, `enter` and `survey`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpic.core.blocks import Block
from jaxpic.core.kernels import kernel
from jaxpic.core.model import Fit, Model, Response
from jaxpic.core.numerics import choose, unit
from jaxpic.core.pool import Pool, adjust, full_pool
from jaxpic.core.span import Span, extend, intercept_span


class Candidate(NamedTuple):
    """The best term seen so far. It carries its columns, so X is only ever read in order."""

    merit: Array  # -inf while there is none
    term: Block
    failures: Array  # how many of the terms seen had a fit that did not converge


class Path(NamedTuple):
    span: Span
    fit: Fit
    pools: tuple[Pool, ...]  # one per block
    best: Candidate  # the term that enters next


class Problem(NamedTuple):
    response: Response
    blocks: Sequence[Block]
    kept: Block | None  # one term that is always in the model
    plans: Sequence[np.ndarray]  # each block's `columns`, known without reading it


def start(model: Model, problem: Problem, capacity: int) -> tuple[Path, Fit]:
    """The path before its first step, and the fit of the intercept alone."""
    span, fit, null = _base(model, problem.response, problem.kept, capacity)
    widest = max(plan.shape[1] for plan in problem.plans)
    pools, best = [], None
    for block in problem.blocks:
        pool, nobody = _open(block, fit, widest)
        best = best or nobody
        pool, best = survey(model, problem.response, block, pool, span, fit, nobody, best)
        pools.append(pool)
    assert best is not None
    return Path(span, fit, tuple(pools), best), null


def enter(
    model: Model, response: Response, span: Span, fit: Fit, best: Candidate
) -> tuple[Span, Fit, Candidate]:
    """Add `best` to the model. The candidate returned is one that any term beats."""
    span = extend(span, best.term)
    return span, model.fit(response, span, fit), Candidate(_no_merit(fit), best.term, jnp.int32(0))


@kernel(0)
def survey(
    model: Model,
    response: Response,
    block: Block,
    pool: Pool,
    span: Span,
    fit: Fit,
    entered: Candidate,
    best: Candidate,
) -> tuple[Pool, Candidate]:
    """Adjust one block for the term just `entered`, and let its terms compete with `best`."""
    pool, products = adjust(block, pool, span, entered.term.columns[0], unit(fit.residual))
    merits, failures = model.real_drops(response, block, pool, span, fit, products)
    m = block.columns.shape[1]
    if m > 1:
        merits = model.merit(merits, pool.rank, span, fit)
    merits = jnp.where(pool.rank > 0, merits, -jnp.inf)

    # Of tied terms the first in X enters, whichever block it is in.
    top = jnp.maximum(jnp.max(merits), best.merit)
    bar = top - model.tie(jnp.maximum(top, 0), fit, block)
    first = jnp.argmax(merits >= bar)
    earlier = block.columns[first, 0] < best.term.columns[0]
    wins = (pool.rank[first] > 0) & (merits[first] >= bar) & (earlier | (best.merit < bar))
    more = (0, len(best.term.columns) - m)
    term = Block(
        jnp.pad(block.values[first], (more, (0, 0))),
        jnp.pad(block.columns[first], more, constant_values=-1),
        jnp.pad(block.noise[first], more, constant_values=1),
    )
    winner = choose(wins, (merits[first], term), (best.merit, best.term))
    return pool, Candidate(*winner, best.failures + failures)


def can_advance(fit: Fit, best: Candidate) -> Array:
    return ~fit.exact & (best.merit > -jnp.inf)


@kernel(0, 3)
def _base(
    model: Model, response: Response, kept: Block | None, capacity: int
) -> tuple[Span, Fit, Fit]:
    span = intercept_span(response.intercept, capacity)
    null = model.fit(response, span, None)
    if kept is None:
        return span, null, null
    span = extend(span, jax.tree.map(lambda field: field[0], kept))
    return span, model.fit(response, span, null), null


@kernel(2)
def _open(block: Block, fit: Fit, m: int) -> tuple[Pool, Candidate]:
    values = jnp.zeros((m, block.values.shape[-1]), block.values.dtype)
    term = Block(values, jnp.full(m, -1, jnp.int32), jnp.ones(m, values.dtype))
    return full_pool(block), Candidate(_no_merit(fit), term, jnp.int32(0))


def _no_merit(fit: Fit) -> Array:
    return jnp.full((), -jnp.inf, fit.deviance.dtype)
