"""The forward path: at each step the term of greatest merit enters (Lysen 2009, algorithm 1).

The path knows nothing of when to stop. A rule drives it with `start`, `enter` and `survey`.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxpic.core.design.blocks import Block
from jaxpic.core.design.pool import Pool, adjust, full_pool
from jaxpic.core.design.sharding import POOL, SPLIT, WHOLE, on_shards
from jaxpic.core.design.span import Span, extend, intercept_span
from jaxpic.core.kernels import kernel
from jaxpic.core.models.fit import Fit, Response
from jaxpic.core.models.model import Model
from jaxpic.core.numerics import AnyArray, unit

Watch = Callable[[float, Array], None]  # Gets the share of a pass done and an array to wait for.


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
    blocks: Iterable[Block]  # read afresh in each pass
    kept: Block | None  # one term that is always in the model
    plans: Sequence[AnyArray]  # each block's `columns`, known without reading it
    mesh: Mesh | None = None  # over which each block's terms are spread


def start(
    model: Model, problem: Problem, capacity: int, watch: Watch | None = None
) -> tuple[Path, Fit]:
    """The path before its first step, and the fit of the intercept alone."""
    span, fit, null = _base(model, problem.response, problem.kept, capacity)
    return open_path(model, problem, span, fit, watch), null


def open_path(model: Model, problem: Problem, span: Span, fit: Fit, watch: Watch | None) -> Path:
    """The path that goes on from any model, after one pass over X."""
    widest = max(plan.shape[1] for plan in problem.plans)
    pools, best = [], None
    for i, block in enumerate(problem.blocks):
        pool, nobody = _open(block, fit, widest)
        arguments = problem.response, block, pool, span, fit, nobody, best or nobody
        pool, best = survey(model, problem.mesh, *arguments)
        pools.append(pool)
        if watch:
            watch(i / len(problem.plans), best.merit)
    assert best is not None
    return Path(span, fit, tuple(pools), best)


def advance(model: Model, problem: Problem, path: Path) -> Path:
    """Let the best term enter, and find the next."""
    span, fit, best = enter(model, problem.response, path.span, path.fit, path.best)
    pools = []
    for block, pool in zip(problem.blocks, path.pools, strict=True):
        arguments = problem.response, block, pool, span, fit, path.best, best
        pool, best = survey(model, problem.mesh, *arguments)
        pools.append(pool)
    return Path(span, fit, tuple(pools), best)


@kernel(0)
def enter(
    model: Model, response: Response, span: Span, fit: Fit, best: Candidate
) -> tuple[Span, Fit, Candidate]:
    """Add `best` to the model. The candidate returned is one that any term beats."""
    span = extend(span, best.term)
    return span, model.fit(response, span, fit), Candidate(_no_merit(fit), best.term, jnp.int32(0))


@kernel(0, 1)
def survey(model: Model, mesh: Mesh | None, *arguments: Any) -> tuple[Pool, Candidate]:
    """`_survey`, with each device on its share of the block."""
    inputs = WHOLE, SPLIT, POOL, WHOLE, WHOLE, WHOLE, WHOLE
    return on_shards(mesh, partial(_survey, model), inputs, (POOL, WHOLE))(*arguments)


def _survey(
    model: Model,
    gather: Callable[[Any], Any] | None,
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

    def first_best(merits: Array, terms: Block) -> tuple[Array, Block]:
        """Of tied terms the first in X enters, wherever it is stored."""
        top = jnp.max(merits)
        tied = merits >= top - model.tie(jnp.maximum(top, 0), fit, block)
        first = jnp.argmin(jnp.where(tied, terms.columns[:, 0], jnp.iinfo(jnp.int32).max))
        return jax.tree.map(lambda field: field[first], (merits, terms))

    merit, term = first_best(merits, block)
    if gather:
        merit, term = first_best(*gather((merit, term)))
        failures = jnp.sum(gather(failures), dtype=jnp.int32)
    more = (0, len(best.term.columns) - m)
    term = Block(
        jnp.pad(term.values, (more, (0, 0))),
        jnp.pad(term.columns, more, constant_values=-1),
        jnp.pad(term.noise, more, constant_values=1),
        jnp.pad(term.floor, more, constant_values=1),
    )
    rivals = jax.tree.map(lambda *both: jnp.stack(both), (best.merit, best.term), (merit, term))
    return pool, Candidate(*first_best(*rivals), best.failures + failures)


def can_advance(fit: Fit, best: Candidate) -> Array:
    return ~fit.exact & (best.merit > -jnp.inf)


@kernel(0, 3)
def _base(
    model: Model, response: Response, kept: Block | None, capacity: int
) -> tuple[Span, Fit, Fit]:
    span = intercept_span(response.intercept, capacity)
    null = model.fit(response, span, None)
    if kept is None:
        return span, model.opened(null), null
    span = extend(span, jax.tree.map(lambda field: field[0], kept))
    return span, model.opened(model.fit(response, span, null)), null


@kernel(2)
def _open(block: Block, fit: Fit, m: int) -> tuple[Pool, Candidate]:
    values = jnp.zeros((m, block.values.shape[-1]), block.values.dtype)
    ones = jnp.ones(m, values.dtype)
    term = Block(values, jnp.full(m, -1, jnp.int32), ones, ones)
    return full_pool(block), Candidate(_no_merit(fit), term, jnp.int32(0))


def _no_merit(fit: Fit) -> Array:
    return jnp.full((), -jnp.inf, fit.deviance.dtype)
