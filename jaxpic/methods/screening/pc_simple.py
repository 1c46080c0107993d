"""The PC-simple algorithm (Buhlmann, Kalisch and Maathuis 2010).

It starts from all columns. At order m = 0, 1, ..., column j is removed if some set S of m other
remaining columns leaves it with a partial correlation r(y, x_j | S) that fails Fisher's z test:

    sqrt(n - m - 3) |atanh r| <= the upper alpha / 2 quantile of the normal distribution.

Kept columns are in every S, and each lowers n by one.
"""

import itertools
import math

import numpy as np
from scipy import special

from jaxpic.core.numerics import GRAM_PIVOT, GRAM_REACH
from jaxpic.core.options import check_level, check_limit
from jaxpic.inputs.types import ColumnChoice, ResponseLike, TableLike, Vector
from jaxpic.methods.screening.correlations import correlate
from jaxpic.methods.subsets.selection import screened_selection
from jaxpic.problem.attempts import with_enough_precision
from jaxpic.problem.call import one_call
from jaxpic.problem.forms.linear import LinearForm
from jaxpic.problem.options import DataOptions
from jaxpic.problem.precision import Precision
from jaxpic.problem.prepared import Problem, prepare
from jaxpic.problem.running import memory
from jaxpic.problem.running.progress import track
from jaxpic.problem.vectors import adjusted, first_of_equals, independent, squares
from jaxpic.results.subsets import Course, SubsetSelection

_MOST_TESTS = 2e9  # At one order.


@one_call
def pc_simple(
    X: TableLike,
    y: ResponseLike,
    *,
    alpha: float = 0.05,
    max_order: int | None = None,
    keep: ColumnChoice | None = None,
    covariates: TableLike | None = None,
    weights: Vector | None = None,
    missing: str = "raise",
    progress: bool | str = "auto",
) -> SubsetSelection:
    """Keep the columns that no set of others makes uncorrelated with y.

    This is PC-simple (Buhlmann, Kalisch and Maathuis 2010). At order m, a column leaves if Fisher's
    z test at level `alpha` finds no partial correlation given some m of the columns that were left
    before. It ends when too few are left for the next order, or after `max_order`. A factor stays
    if any of its dummies does. The other options are those of `jaxpic.pic`.

    Returns:
        The least-squares fit of the columns that are left, with `selected`, `coef` and `predict`.
        Its `history` has the number left after each order.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> [names[j] for j in jaxpic.pc_simple(X, y).selected][:2]
    ['bmi', 'bp']
    """
    alpha = check_level("alpha", alpha)
    limit = check_limit("max_order", max_order)
    data = DataOptions(keep=keep, covariates=covariates, weights=weights, missing=missing)
    return with_enough_precision(prepare(X, y, data), lambda problem: _test(problem, alpha, limit))


def _test(problem: Problem, alpha: float, limit: float) -> SubsetSelection | Precision:
    """Remove columns at the orders 0, 1, ... up to the `limit`, and fit those that are left."""
    critical = -special.ndtri(alpha / 2)
    base = LinearForm(problem, [])

    def threshold(order: int) -> float:
        """The least partial correlation that is significant."""
        return math.tanh(critical / math.sqrt(max(base.n - base.base_rank - order - 2, 1e-9)))

    first = correlate(base, base.basis, base.residual)
    linear = LinearForm(base.problem, np.flatnonzero(np.abs(first.partial) > threshold(0)))
    memory.require(40 * len(linear.free) ** 2, "PC-simple", "Lower alpha.")
    vectors = np.vstack([linear.X, linear.residual])
    vectors /= np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
    gram = vectors @ vectors.T
    # Equal columns would remove each other, so the first stands for all.
    distinct = first_of_equals(linear.X, linear.cutoff)
    active = np.flatnonzero(distinct)
    length = max(float(np.linalg.norm(linear.residual)), 1e-300)
    exact = (linear.rounding(active, np.ones(len(active))) / length) ** 2
    sizes = [len(active)]
    order = 1
    while order < len(active) and order <= min(limit, base.n - base.base_rank - 3):
        if math.comb(len(active), order) * len(active) * order > _MOST_TESTS:
            raise ValueError(
                f"{len(active):,} columns are left at order {order}, too many to test. "
                f"Lower alpha, or pass max_order={order - 1}."
            )
        with_y = np.append(active, -1)
        stays = _stay_correlated(vectors, gram, with_y, order, threshold(order), exact, base.cutoff)
        active = active[stays]
        sizes = [*sizes, len(active)]
        order = order + 1
    course = Course("order", "columns left", tuple(map(str, range(order))), np.array(sizes, float))
    cut_off = (
        "The tests were cut off by max_order. Raise it to see whether more columns would leave."
    )
    return screened_selection(
        base.problem,
        linear.free[active],
        f"PC-simple at {alpha:g}",
        course,
        first.unusable,
        limit=cut_off if limit < order < len(active) else None,
        suspects=linear.free[~distinct],
    )


def _stay_correlated(
    vectors: np.ndarray,
    gram: np.ndarray,
    used: np.ndarray,
    order: int,
    threshold: float,
    exact: float,
    cutoff: float,
) -> np.ndarray:
    """Which `used` vectors stay correlated with the last one, given every `order` of the others.

    Nothing is left of the last one once its squared length is down to `exact`.
    """
    gram = gram[np.ix_(used, used)]
    size = len(used) - 1
    stays = np.ones(size, bool)
    sets = itertools.combinations(range(size), order)
    width = max(2**20 // (order * size), 1)
    batches = iter(lambda: list(itertools.islice(sets, width)), [])
    for batch in track(batches, f"batches at order {order}", -(-math.comb(size, order) // width)):
        given = np.array(batch)
        every = np.arange(len(batch))
        rows = gram[given]  # Becomes the Cholesky factor's rows, (sets, order, columns).
        for i in range(order):
            rows[:, i] -= np.einsum("sk,skj->sj", rows[every, :i, given[:, i]], rows[:, :i])
            pivot = rows[every, i, given[:, i]]
            scale = np.where(pivot > GRAM_PIVOT, np.maximum(pivot, GRAM_PIVOT) ** -0.5, 0)
            rows[:, i] *= scale[:, None]
        left = 1 - np.einsum("skj,skj->sj", rows, rows)
        shared = gram[-1, :-1] - np.einsum("sk,skj->sj", rows[:, :, -1], rows[:, :, :-1])
        # Where the Gram matrix has lost its digits to cancellation, use the vectors themselves.
        for k in np.flatnonzero(np.count_nonzero(left < GRAM_REACH**2, axis=1) > order):
            basis = independent(vectors[used[given[k]]], cutoff)[1]
            rest = adjusted(adjusted(vectors[used], basis), basis)
            left[k] = squares(rest)
            shared[k] = rest[:-1] @ rest[-1]
        left[every[:, None], given] = 0
        explained = shared**2 <= threshold**2 * left[:, :-1] * left[:, -1:]
        explained |= left[:, -1:] <= exact
        stays &= ~np.any(explained & (left[:, :-1] > cutoff**2), axis=0)
    return stays
