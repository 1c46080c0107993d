"""Squared error, where a PIC step is one matrix product (Lysen 2009, section 3.5).

The permuted copy is adjusted for its own entered columns, so it is always the adjusted X with its
rows permuted. Permuting the residual r the other way gives the same inner products:

    real score   |x_j' r| / d_j
    fake score   |x_j' v| / d_j,    v = (I - QQ') r[perm]

where Q spans the model and d_j is the length of column j adjusted for Q. A score's square is the
drop in the residual sum of squares.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxpic.core.design.blocks import Block, standardise
from jaxpic.core.design.pool import Pool, projected_length
from jaxpic.core.design.span import Span, orthogonalise, project
from jaxpic.core.fakes.permutations import shuffle
from jaxpic.core.fakes.rotations import rotate
from jaxpic.core.fakes.sure_steps import subgaussian_variance, sure_share
from jaxpic.core.models.contest import Contest, Score, best_merit, no_score, over_chunks, unfitted
from jaxpic.core.models.fit import Fit, FitStatus, Response
from jaxpic.core.models.tails import equivalent_share
from jaxpic.core.numerics import (
    dot,
    epsilon,
    inner,
    power_of_two,
    product_error,
    sum_squares,
    unit,
)

_LARGE = 2**18  # Entries of a block from which speed is worth a longer compilation.
_LOSES, _UNSURE, _WINS = 0.0, 1.0, 2.0


@dataclass(frozen=True)
class LeastSquares:
    """The `Model` for squared error. Precision weights are folded into X, y and the intercept."""

    def response(self, y: Array, weights: Array | None, offset: Array | None) -> Response:
        wide = jnp.result_type(float, y.dtype)
        net = y.astype(wide) if offset is None else y.astype(wide) - offset
        values, noise, scaling, _ = standardise(net, weights, epsilon(y.dtype))
        intercept = jnp.ones_like(values) if weights is None else jnp.sqrt(weights)
        centre, scale, _, finite = scaling
        return Response(values, weights, offset, intercept, centre, scale, noise, finite)

    def column_weights(self, response: Response) -> Array | None:
        return response.weights

    def deviance(self, eta: Array, y: Array, weights: Array | None, scale: Array) -> Array:
        return jnp.sum((1 if weights is None else weights) * ((y - eta) / scale) ** 2)

    def fit(self, response: Response, span: Span, start: Fit | None) -> Fit:
        residual, gained = orthogonalise(span.basis, start.residual if start else response.y)
        coef = start.coef + gained if start else gained
        rss = sum_squares(residual)
        rounding = response.noise + jnp.sum(jnp.abs(dot(coef, span.recipe)) * span.noise)
        exact = (rss <= rounding**2) & (rss < 1e-4)
        # The floor keeps the F statistic of an exact fit finite.
        rss = jnp.maximum(rss, epsilon(rss.dtype) ** 2)
        status = jnp.int32(FitStatus.CONVERGED)
        return Fit(coef, residual, rss, sum_squares(gained), exact, status, 0 * rss, None)

    def opened(self, fit: Fit) -> Fit:
        return fit

    def merit(self, drop: Array, rank: Array, span: Span, fit: Fit) -> Array:
        df = len(fit.residual) - span.rank
        return fit.deviance * equivalent_share(drop / fit.deviance, rank, df)

    def real_drops(
        self, response: Response, block: Block, pool: Pool, span: Span, fit: Fit, products: Array
    ) -> tuple[Array, Array]:
        return fit.deviance * projected_length(pool, products[..., None])[:, 0] ** 2, jnp.int32(0)

    def tie(self, merit: Array, fit: Fit, block: Block) -> Array:
        rounding = epsilon(block.values.dtype) * (32 + len(fit.residual) ** 0.5)
        return merit * max(rounding, 1e-12)

    def is_sure(self, contest: Contest, n_columns: int) -> Array:
        scheme, fit = contest.scheme, contest.fit
        if scheme.rotation:
            variance = jnp.asarray(1 / (len(fit.residual) - 1))
        elif scheme.strata is None and contest.response.weights is None:
            variance = 2 * subgaussian_variance(unit(fit.residual).astype(jnp.float32))
        else:  # The proof needs a centred residual that is permuted freely.
            return jnp.asarray(False)
        return contest.bar > fit.deviance * sure_share(variance, n_columns, _rescaled(contest) - 1)

    def challenge(
        self, contest: Contest, block: Block, pool: Pool, score: Score, wanted: Array
    ) -> Score:
        terms, m, n = block.values.shape
        exhaustive = contest.scheme.exhaustive
        sizes = _chunk_sizes(terms * m, n, len(wanted), exhaustive)
        screened = block.values.size >= _LARGE and m == 1 and not exhaustive
        if screened and block.values.dtype == jnp.float64:
            # Float32 is twice as fast on a CPU and far faster on most GPUs. It settles all but
            # the close calls, and only those are repeated in float64.
            narrow = block._replace(values=block.values.astype(jnp.float32))
            screen = partial(_verdicts, contest, narrow, pool)
            verdict = over_chunks(screen, no_score(len(wanted), contest.bar), wanted, sizes)
            score = score._replace(merit=jnp.where(verdict.merit == _WINS, jnp.inf, score.merit))
            wanted, sizes = verdict.merit == _UNSURE, [8]
        return over_chunks(partial(self._best_fakes, contest, block, pool), score, wanted, sizes)

    def _best_fakes(self, contest: Contest, block: Block, pool: Pool, numbers: Array) -> Score:
        """Each permutation's greatest merit. Ties go to the fake, so it gets the rounding error."""
        products, factor = _fake_products(contest, block, numbers)
        slack = product_error(jnp.sqrt(sum_squares(pool.whitener).sum(-1)))
        scores = projected_length(pool, products) + slack[:, None]
        scale, m = contest.fit.deviance * factor**2, products.shape[1]
        if m == 1:
            return unfitted(scale * jnp.max(scores, axis=0) ** 2)
        merit = partial(self.merit, span=contest.span, fit=contest.fit)
        return unfitted(best_merit(scale * scores**2, pool.rank[:, None], m, merit))

    def slots(self, n: int) -> int:
        return power_of_two(2**20 / n, 8, 128)

    def cost(self, n: int, m: int) -> float:
        return 2 * n


def _fake_products(contest: Contest, block: Block, numbers: Array) -> tuple[Array, Array]:
    """x_j' v as (terms, m, permutations), and each permutation's factor for its scores."""
    adjusted, factor = jax.vmap(partial(_fake_residual, contest, block.values.dtype))(numbers)
    return inner(block.values, adjusted), factor


def _fake_residual(contest: Contest, dtype: DTypeLike, number: Array) -> tuple[Array, Array]:
    """v for one permutation of the unit residual, and the factor for its scores."""
    scheme, span = contest.scheme, contest.span
    if scheme.rotation:
        key, tally = scheme.key_of(number), contest.tally
        moved = rotate(key, tally.coordinates, tally.steps, span.basis[0].astype(dtype))
    else:
        residual = unit(contest.fit.residual).astype(dtype)
        moved = shuffle(residual, scheme.order(number, len(residual)))
    adjusted, loadings = project(span, moved)
    # Adjustment shortens the moved residual but not the real one. The factor gives the length
    # back (Freedman and Lane 1983).
    lost = sum_squares(jnp.where(jnp.arange(len(loadings)) < _rescaled(contest), loadings, 0))
    return adjusted, jax.lax.rsqrt(jnp.maximum(1 - lost, 64 * epsilon(dtype)))


def _rescaled(contest: Contest) -> Array:
    """How many basis vectors the fakes are rescaled for."""
    return jnp.where(contest.scheme.calibrated, contest.span.rank, contest.tally.kept_rank)


def _verdicts(contest: Contest, block: Block, pool: Pool, numbers: Array) -> Score:
    """Whether each permutation reaches the bar, as far as the precision of `block` can tell."""
    products, factor = _fake_products(contest, block, numbers)
    whitener = pool.whitener.astype(products.dtype)
    best = factor * jnp.max(projected_length(pool._replace(whitener=whitener), products), axis=0)
    rounding = epsilon(products.dtype) * (16 + block.values.shape[-1] ** 0.5)
    error = rounding * factor**3 * jnp.max(whitener)
    bar = jnp.sqrt(contest.bar / contest.fit.deviance)
    return unfitted(jnp.select([best - error >= bar, best + error < bar], [_WINS, _LOSES], _UNSURE))


def _chunk_sizes(width: int, n: int, count: int, exhaustive: bool) -> list[int]:
    """Chunks of permutations whose residuals and scores stay small beside the block."""
    if exhaustive:  # No permutation drops out, so nothing is gained by a small chunk.
        return [min(count, power_of_two(min(2**21 / n, 2**22 / width), 8, 1024))]
    large = power_of_two(min(2**21 / n, max(2**20 / width, n / 4), 2 * count - 1), 8, 256)
    if width * n < _LARGE or large <= 64:
        return [min(large, 64)]
    return [large, large // 4, large // 16]
