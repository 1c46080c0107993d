"""The posterior over models: which terms it ranges over, its priors and its limits."""

from functools import cached_property

import jax
import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import betaln

from jaxpic.core.bayes import Target
from jaxpic.inputs.arrays import count, listing
from jaxpic.problem.forms.linear import LinearForm
from jaxpic.problem.precision import Audit
from jaxpic.problem.running import memory
from jaxpic.problem.vectors import adjusted, first_of_equals, independent, squares
from jaxpic.results.records import Equation

PRIORS = {"beta_binomial": "beta-binomial", "binomial": "binomial"}


class Posterior:
    """Its T terms are in the order of the chains, which is by width. Its members are

    codes       (T,) each term's code in `linear`
    widths      (T,) its number of independent columns
    positions   (p,) the columns of `linear`, term by term
    owners      (p,) the term of each of those
    left_out    the codes of the other terms, each with the reason
    """

    def __init__(
        self,
        linear: LinearForm,
        g: float | None,
        prior: str,
        prior_size: float | None,
        max_size: float,
    ) -> None:
        self.linear = linear
        self.prior = prior
        self.max_size = max_size
        self.g = float(g or linear.n)
        self.df = linear.n - linear.base_rank
        is_first = first_of_equals(
            linear.X, linear.cutoff, np.bincount(linear.codes)[linear.codes] == 1
        )
        columns = [
            own[independent(linear.X[own], linear.cutoff)[0] if len(own) > 1 else is_first[own]]
            for own in linear.members
        ]
        widths = np.array([len(own) for own in columns], int)
        # As in the subset searches, since a model that nears the rows' number fits anything.
        self.is_wide = widths[widths < self.df].sum() >= self.df
        room = self.df // 2 if self.is_wide and max_size == np.inf else self.df - 1
        self.left_out = {
            code: "part of a term that is too wide for the rows"
            if widths[code]
            else "a repeat of an earlier column"
            for code in np.flatnonzero((widths == 0) | (widths > room)).tolist()
        }
        order = np.argsort(widths, stable=True)
        self.codes = order[~np.isin(order, list(self.left_out))]
        self.widths = widths[self.codes]
        terms = len(self.codes)
        self.positions = np.array([j for code in self.codes for j in columns[code]], int)
        self.owners = np.repeat(np.arange(terms), self.widths)
        self.most_size = int(min(max_size, terms))
        self.most_rank = int(min(room, self.widths[terms - self.most_size :].sum()))
        # With many columns, large models imitate noise so well that only the prior keeps them rare.
        self.prior_size = prior_size or min(terms / 2, 10, linear.n / 20 if self.is_wide else 10)
        if terms and self.prior_size >= terms:
            raise ValueError(
                f"prior_size is the number of terms expected in the model, so it must be below the "
                f"{count(terms, 'term')} that can enter, not {prior_size:g}. Lower it, or put the "
                "columns that are sure in keep."
            )

    @cached_property
    def is_trivial(self) -> bool:
        """Whether the base model is the only one, or leaves nothing to explain."""
        return not self.most_size or self.linear.is_exact(self.linear.base)

    def log_prior(self) -> np.ndarray:
        """That of one model with 0, 1, ..., T terms."""
        terms = len(self.codes)
        sizes = np.arange(terms + 1)
        share = self.prior_size / terms
        if self.prior == "binomial":
            return sizes * np.log(share) + (terms - sizes) * np.log1p(-share)
        return betaln(1 + sizes, 1 / share - 1 + terms - sizes) - betaln(1, 1 / share - 1)

    def target(self) -> Target:
        linear = self.linear
        p = len(self.positions)
        job = f"Sampling among {p:,} columns of {linear.n:,} rows"
        memory.require(40 * linear.n * p, job, "Screen them with jaxpic.sis first.")
        response = linear.residual / np.linalg.norm(linear.residual)
        vectors = np.vstack([linear.X[self.positions], response])
        for own, triangle in self._triangles:
            vectors[own] = solve_triangular(triangle, vectors[own], trans="T")
        if linear.n > len(vectors):  # Only their inner products matter, and a rotation keeps those.
            vectors = _triangle(vectors).T
        terms = np.full((len(self.codes), self.widths.max()), -1, np.int32)
        terms[np.arange(terms.shape[1]) < self.widths[:, None]] = np.arange(p)
        classes = np.ceil(np.log2(self.widths))
        groups = tuple(
            terms[classes == own, : self.widths[classes == own].max()]
            for own in np.unique(classes[classes > 0])
        )
        log_prior = np.pad(self.log_prior(), (0, 1), "edge")
        numbers = self.g, float(self.df), self.most_size, self.most_rank, linear.cutoff**2
        parts = [vectors, terms, groups, log_prior, *map(np.array, numbers)]
        return jax.device_put(Target._make(parts))

    @cached_property
    def _triangles(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each group's columns and their R factor. The chains get an orthonormal basis instead."""
        groups = (np.flatnonzero(self.owners == term) for term in np.flatnonzero(self.widths > 1))
        return [(own, _triangle(self.linear.X[self.positions[own]])) for own in groups]

    def average(self, slopes: np.ndarray) -> Equation:
        """The posterior mean, from the mean of the least-squares `slopes` for the `target`."""
        slopes = slopes * np.linalg.norm(self.linear.residual) * self.g / (1 + self.g)
        for own, triangle in self._triangles:
            slopes[own] = solve_triangular(triangle, slopes[own])
        return self.linear.equation(self.positions[slopes != 0], slopes[slopes != 0])

    def random_model(self, rng: np.random.Generator, most_rank: int) -> np.ndarray:
        """A boolean per term, for a model of a random number of independent columns."""
        most_rank = min(
            most_rank, self.most_rank, max(self.df // 4, 1) if self.is_wide else self.df
        )
        members = np.zeros(len(self.codes), bool)
        wanted = rng.integers(1, most_rank + 1)
        for term in rng.permutation(len(members))[: min(wanted, self.most_size)]:
            members[term] = self.widths[members].sum() + self.widths[term] <= wanted
        while True:
            columns = np.flatnonzero(members[self.owners])
            adding, _ = independent(self.linear.X[self.positions[columns]], self.linear.cutoff)
            dependent = np.delete(columns, adding)
            if not len(dependent):
                return members
            members[self.owners[dependent]] = False

    def audit(self, best: np.ndarray) -> Audit:
        """Notes on the terms that cannot join the model of the `best` terms, and may belong in it.

        It asks for a careful run if they only look collinear.
        """
        if self.is_trivial:
            return Audit()
        linear = self.linear
        model = self.positions[np.isin(self.owners, best)]
        model, _, basis = linear.least_squares(model)
        rest = adjusted(linear.X, basis)
        residual = adjusted(linear.residual, basis)
        rest = adjusted(rest, basis)
        suspects = [np.flatnonzero(squares(rest) <= linear.cutoff**2)]
        overlapping = []
        share = self.g / (linear.residual @ linear.residual)
        for term in np.setdiff1d(np.flatnonzero(self.widths > 1), best):
            own = self.positions[self.owners == term]
            adding, span = independent(rest[own], linear.cutoff)
            if len(adding) == len(own) or len(model) + len(own) > self.most_rank:
                continue
            suspects.append(np.delete(own, adding))
            before, after = np.log1p(
                share * squares(np.array([residual, adjusted(residual, span)]))
            )
            if len(adding) and self.df * (before - after) > len(adding) * np.log1p(self.g):
                overlapping.append(repr(linear.term(self.codes[term])[0]))
        found = linear.audit(model, linear.free[np.concatenate(suspects)])
        notes = found.notes
        if overlapping:
            notes += (
                f"{listing(overlapping)} would improve the best model, but some of its columns "
                "repeat what that model holds, as when two factors have a level for the same rows. "
                "No model with dependent columns is sampled. Join such terms with groups.",
            )
        return found._replace(notes=notes)


def _triangle(vectors: np.ndarray) -> np.ndarray:
    """R in the QR decomposition of the matrix that has these `vectors` as its columns."""
    return np.asarray(np.linalg.qr(vectors.T, mode="r"))
