"""The exact best subset of each size and rank, by branch and bound (Furnival and Wilson 1974).

A node stands for the models that hold all its fixed terms and any of its free ones. Dropping terms
never lowers the RSS, so each of those models that lacks term j has

    RSS(model) >= RSS(fixed and free terms, without j).

A node is discarded if these bounds show that none of its models beats the best of its size so far.
Otherwise it is split on one free term, which one child fixes and the other drops. Nodes wait on a
stack, and are expanded a batch at a time.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpic.core.kernels import kernel
from jaxpic.core.numerics import GRAM_EXACT, when
from jaxpic.core.subsets.sweep import changes, columns_of, is_swept, refill, toggle

_ROUNDS = 200  # Batches per call, between which Python can be interrupted.

TIED_RSS = 1e-11  # A model beats another only if its RSS is lower by more than this share.


class Node(NamedTuple):
    least: Array  # the Gram matrix, swept on the fixed terms
    most: Array  # the same, swept on the fixed and the free terms
    fixed: Array  # (T,)
    free: Array  # (T,)
    branch: Array  # the free term to decide on next


class Search(NamedTuple):
    stack: Node
    height: Array
    rss: Array  # (sizes, ranks) the least found; one row if a size is always a rank
    members: Array  # (sizes, ranks, T)


def _without(terms: Array, singular: bool, node: Node, free: Array) -> Array:
    """The matrix `node.most` with the branching term swept out."""
    columns = terms[node.branch]
    if not singular:
        return toggle(node.most, columns, -jnp.ones((), int))
    matrix = toggle(node.most, columns, -1 * jnp.any(is_swept(node.most)[columns]))
    return refill(matrix, columns_of(terms, node.fixed | free, len(matrix)))


def _examine(terms: Array, singular: bool, best: Array, node: Node) -> tuple[Array, ...]:
    """Whether a node must be expanded, and on which term.

    Also gives the RSS and the table index of each model of the fixed terms and one more.
    """
    gains, sizes = changes(node.least, terms)
    costs = changes(node.most, terms)[0]
    if singular:  # Another column may stand in for a term, whose loss then costs nothing.
        inside = columns_of(terms, node.fixed | node.free, len(node.most))
        spare = inside & ~is_swept(node.most)
        replaceable = spare | jnp.any(spare & (jnp.abs(node.most) > 1e-7), axis=1)
        costs = jnp.where(jnp.any(replaceable[terms] & (terms >= 0), axis=1), 0, costs)
    free = node.free & (sizes > 0)
    rank = jnp.sum(is_swept(node.least))
    # A term's cost is the rise in RSS without it. If i is the costliest term that a model lacks,
    # the model holds every costlier term, which bounds its size and rank from below.
    costlier = jnp.vstack([free & (costs > costs[:, None]), free])
    at_least = jnp.append(jnp.full(len(terms), 2), 0)
    ranks = rank + jnp.maximum(jnp.sum(sizes * costlier, axis=1), at_least)
    counts = jnp.sum(node.fixed) + jnp.maximum(jnp.sum(costlier, axis=1), at_least)
    bounds = node.most[-1, -1] + jnp.append(jnp.where(free, costs, jnp.inf), 0)
    to_beat = _at(best, _table_index(terms, best, counts, ranks))
    can_improve = jnp.maximum(bounds, GRAM_EXACT) < to_beat
    branch = jnp.argmax(jnp.where(free, costs + 1e-9 * gains, -1))
    rss = jnp.where(free, jnp.maximum(node.least[-1, -1] - gains, GRAM_EXACT), jnp.inf)
    indices = _table_index(terms, best, jnp.sum(node.fixed) + 1, rank + sizes)
    return jnp.any(can_improve) & (jnp.sum(free) > 1), branch, rss, indices


def _table_index(terms: Array, table: Array, count: Array, rank: Array) -> Array:
    """The flat position in `table` of models of `count` terms; its size if they are too large."""
    rows, ranks = table.shape
    row = count if terms.shape[1] > 1 else 0
    return jnp.where((row < rows) & (rank < ranks), row * ranks + rank, table.size)


def _at(table: Array, indices: Array) -> Array:
    return table.ravel().at[indices].get(mode="fill", fill_value=-jnp.inf)


def _admit(terms: Array, singular: bool, search: Search, nodes: Node, real: Array) -> Search:
    """Record the best models of `nodes`, and stack those that must be expanded.

    `real` is False for the nodes that only pad the batch.
    """
    # A model is of no use if one with no more terms and no greater rank is as good.
    best = lax.cummin(lax.cummin(search.rss, axis=0), axis=1) * (1 - TIED_RSS)
    alive, branch, rss, indices = jax.vmap(partial(_examine, terms, singular, best))(nodes)
    rss = jnp.where(real[:, None], rss, jnp.inf).ravel()
    indices = indices.ravel()

    def record(known: tuple[Array, Array]) -> tuple[Array, Array]:
        least = jnp.full(best.size, jnp.inf).at[indices].min(rss, mode="drop").reshape(best.shape)
        winners = jnp.where(rss == _at(least, indices), jnp.arange(len(rss)), len(rss))
        winner = jnp.full(best.size, len(rss)).at[indices].min(winners, mode="drop")
        node, term = jnp.divmod(winner.reshape(best.shape), len(terms))
        members = nodes.fixed[node] | (jnp.arange(len(terms)) == term[..., None])
        better = least < best
        return jnp.where(better, least, known[0]), jnp.where(better[..., None], members, known[1])

    known = when(jnp.any(rss < _at(best, indices)), record, (search.rss, search.members))
    alive &= real
    places = jnp.where(alive, search.height + jnp.cumsum(alive) - 1, len(search.stack.branch))
    stack = jax.tree.map(
        lambda old, new: old.at[places].set(new, mode="drop", unique_indices=False),
        search.stack,
        nodes._replace(branch=branch),
    )
    return Search(stack, search.height + jnp.sum(alive), *known)


@kernel(0, 1, 2)
def start_search(
    singular: bool, batch: int, most: tuple[int, int], terms: Array, gram: Array
) -> Search:
    """The search with only its root. `most` is the greatest size and rank of a model.

    `singular` says whether some columns of `gram` are collinear.
    """
    count = len(terms)
    everything = refill(gram, jnp.arange(len(gram)) < len(gram) - 1)
    root = Node(gram, everything, jnp.zeros(count, bool), jnp.ones(count, bool), jnp.zeros((), int))
    # The stack is sorted by depth, and no depth ever holds more than two batches.
    stack = jax.tree.map(lambda a: jnp.zeros((batch * (count + 3), *a.shape), a.dtype), root)
    shape = most[0] + 1 if terms.shape[1] > 1 else 1, most[1] + 1
    rss = jnp.full(shape, jnp.inf).at[0, 0].set(gram[-1, -1])
    search = Search(stack, jnp.zeros((), int), rss, jnp.zeros((*shape, count), bool))
    return _admit(terms, singular, search, jax.tree.map(lambda a: a[None], root), jnp.ones(1, bool))


@kernel(0, 1)
def continue_search(singular: bool, batch: int, terms: Array, search: Search) -> Search:
    """Expand up to `_ROUNDS` batches. The search is over when its `height` is zero."""

    def split(node: Node) -> Node:
        is_branch = jnp.arange(len(terms)) == node.branch
        free = node.free & ~is_branch
        dropped = node._replace(most=_without(terms, singular, node, free), free=free)
        least = toggle(node.least, terms[node.branch], jnp.ones((), int))
        fixed = node._replace(least=least, fixed=node.fixed | is_branch, free=free)
        return jax.tree.map(lambda *both: jnp.stack(both), dropped, fixed)

    def expand(carry: tuple[Array, Search]) -> tuple[Array, Search]:
        rounds, search = carry
        first = jnp.maximum(search.height - batch, 0)
        real = jnp.arange(batch) < search.height - first
        nodes = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, batch), search.stack)
        children = jax.tree.map(
            lambda a: a.reshape(2 * batch, *a.shape[2:]), jax.vmap(split)(nodes)
        )
        search = search._replace(height=first)
        return rounds + 1, _admit(terms, singular, search, children, jnp.repeat(real, 2))

    def goes_on(carry: tuple[Array, Search]) -> Array:
        return (carry[0] < _ROUNDS) & (carry[1].height > 0)

    return lax.while_loop(goes_on, expand, (jnp.zeros((), int), search))[1]
