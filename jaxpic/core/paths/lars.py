"""The order of least angle regression (Efron et al. 2004), as a path for PIC.

Let e be the least-squares residual on the active columns, and u the vector in their span whose
inner product with each is that column's sign. At the level C, LARS has the residual r = e + C u,
and column x joins at

    C = |x'e| / (1 - sign(x'e) x'u).

A term's score is that C^2. A permuted column's correlation is convex along the way, so it joins
first exactly if it reaches C at that point. That is the product of `Projection`, on r and with
columns that are not adjusted.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxpic.core.design.blocks import Block
from jaxpic.core.design.candidates import CandidateNorms
from jaxpic.core.families.model import ActiveSet, Response
from jaxpic.core.numerics import dot, inner, sum_squares
from jaxpic.core.paths.forward import Forward
from jaxpic.core.statistics.statistic import Candidates, StepTest


class Equiangular(NamedTuple):
    direction: Array  # (n,) u
    level: Array  # the C at which the last column joined


class LARS(Forward):
    name = "LARS"
    scores_drops = False

    def start(self, kept: ActiveSet) -> ActiveSet:
        """The kept columns have no part in u, and so are not penalised."""
        zeros = jnp.zeros_like(kept.fit.residual), jnp.zeros_like(kept.fit.deviance)
        return kept._replace(extra=Equiangular(*zeros))

    def scores(self, candidates: Candidates) -> tuple[Array, Array]:
        _, block, _, active, products = candidates
        rates = inner(block.values[:, 0], active.extra.direction.astype(block.values.dtype))
        return _level(products[:, 0] * jnp.sqrt(active.fit.deviance), rates) ** 2, jnp.int32(0)

    def enter(self, response: Response, active: ActiveSet, term: Block) -> ActiveSet:
        qr, fit, _ = super().enter(response, active, term)
        slot, direction = qr.rank - 1, active.extra.direction
        inverse_r = qr.inverse_r + jnp.diag(jnp.arange(len(qr.inverse_r)) > slot)
        rate = solve_triangular(inverse_r, dot(qr.basis, direction), lower=True)[slot]
        product = (fit.coef - active.fit.coef)[slot] / inverse_r[slot, slot]
        sign = jnp.where(product < 0, -1, 1)
        direction += (sign - rate) * inverse_r[slot, slot] * qr.basis[slot]
        return ActiveSet(qr, fit, Equiangular(direction, _level(product, rate)))

    def entry_score(
        self, response: Response, before: ActiveSet, after: ActiveSet, term: Block
    ) -> Array:
        return after.extra.level**2

    def fake_test(self, test: StepTest) -> StepTest:
        """LARS's residual where the real column joins, in the model of the kept columns."""
        (qr, fit, at), rank = test.active, test.kept_rank
        residual = fit.residual + jnp.sqrt(test.threshold) * at.direction
        qr = qr._replace(basis=qr.basis * (jnp.arange(len(qr.basis)) < rank)[:, None], rank=rank)
        fit = fit._replace(residual=residual, deviance=sum_squares(residual))
        return replace(test, active=ActiveSet(qr, fit))

    def fake_norms(self, norms: CandidateNorms) -> CandidateNorms:
        return norms._replace(whitener=(norms.rank > 0).astype(norms.whitener.dtype)[:, None, None])


def _level(product: Array, rate: Array) -> Array:
    return jnp.abs(product) / jnp.maximum(1 - jnp.where(product < 0, -rate, rate), 1e-9)
