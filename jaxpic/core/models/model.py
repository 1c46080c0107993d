"""What a path and a rule need from a family: how good a fit is, and what a term would gain."""

from typing import Protocol

from jax import Array

from jaxpic.core.design.blocks import Block
from jaxpic.core.design.pool import Pool
from jaxpic.core.design.span import Span
from jaxpic.core.models.contest import Contest, Score
from jaxpic.core.models.fit import Fit, Response


class Model(Protocol):
    """A hashable bundle of pure functions.

    A term's merit is its drop in deviance. For a term of several columns it is the drop that
    would give a single column the same p-value, so that terms of any size compete fairly.
    """

    def response(self, y: Array, weights: Array | None, offset: Array | None) -> Response:
        """The response in the form that the other methods take."""

    def column_weights(self, response: Response) -> Array | None:
        """The weights with which X is standardised."""

    def deviance(self, eta: Array, y: Array, weights: Array | None, scale: Array) -> Array:
        """The objective at the linear predictor `eta`, from the user's y and `Response.scale`."""

    def fit(self, response: Response, span: Span, start: Fit | None) -> Fit:
        """The best fit in `span`, from the fit in a subspace of it or, with None, from nothing."""

    def opened(self, fit: Fit) -> Fit:
        """The fit of the kept columns, made ready for the first step."""

    def merit(self, drop: Array, rank: Array, span: Span, fit: Fit) -> Array:
        """The merit of terms that add `rank` dimensions to `span` and gain `drop` on `fit`."""

    def real_drops(
        self, response: Response, block: Block, pool: Pool, span: Span, fit: Fit, products: Array
    ) -> tuple[Array, Array]:
        """Each term's drop in deviance (terms,), and how many of their fits did not converge.

        A drop that cannot be the best may be understated.
        `products` (terms, m) are the inner products of the columns with the unit residual.
        """

    def tie(self, merit: Array, fit: Fit, block: Block) -> Array:
        """How far below `merit` a real term is still tied with it."""

    def is_sure(self, contest: Contest, n_columns: int) -> Array:
        """Whether the real term provably beats every permutation."""

    def challenge(
        self, contest: Contest, block: Block, pool: Pool, score: Score, wanted: Array
    ) -> Score:
        """Raise `score` by the merit of the block's fake terms, for the `wanted` (N,) permutations.

        Unless the contest is exhaustive, a merit need only lie on the right side of the bar.
        """

    def slots(self, n: int) -> int:
        """The capacity that is worth starting with."""

    def cost(self, n: int, m: int) -> float:
        """Rough operations per permutation and column, in terms of m columns."""
