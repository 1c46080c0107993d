"""From what one split chose to its result: the model's columns, their fit and its description."""

from dataclasses import dataclass, replace

import numpy as np

from jaxpic.inputs.checked import Inputs
from jaxpic.methods.infer.choice import Choice
from jaxpic.methods.infer.confounders import Confounders
from jaxpic.methods.infer.fit import fit_held_out, observed_rows
from jaxpic.methods.infer.split import doubt_events, most_columns, require_enough
from jaxpic.problem.description import with_shapes
from jaxpic.problem.expansion import Expansion
from jaxpic.problem.mixed.model import held_out_rows
from jaxpic.problem.mixed.spectrum import Spectrum
from jaxpic.problem.prepared import Problem
from jaxpic.results.infer import InferSelection, Split
from jaxpic.results.records import Context
from jaxpic.results.selection import Selection
from jaxpic.results.trees.ensemble import Ensemble


@dataclass(frozen=True)
class Study:
    """What all the splits of one call share."""

    whole: Problem
    spectrum: Spectrum | None
    units: np.ndarray  # Rows with one number stay together, and count as a cluster.
    confounders: Confounders
    method: str
    level: float
    notes: tuple[str, ...]

    def fit(
        self, choice: Choice, held: np.ndarray, found: Selection | Ensemble, remarks: list[str]
    ) -> InferSelection:
        """Fit the `choice` to the `held` rows. `found` and `remarks` are the selection's."""
        model = self.whole.model
        given = self.whole.inputs
        schema = given.design.schema
        expansion = choice.joined(self.confounders.choice).expansion(given)
        inputs = expansion.inputs if expansion else given
        chosen = [j for j in choice.columns if j not in given.keep]
        members = choice.members(given, expansion)
        in_order = dict.fromkeys(j for member in members for j in member.columns if j in chosen)
        shaped = [j for _, own in choice.shapes(expansion) for j in own]
        first = [*schema.design_columns(in_order), *shaped, *given.kept_columns.tolist()]
        require_enough(model, given.observed, self.units, held, len(first))
        confounding, doubts = self._confounding_columns(expansion, first, held)
        columns = np.array([*first, *confounding], int)

        fitted_by, rest = model, _rows_of(inputs, held)
        if self.spectrum:
            related = replace(self.spectrum, rows=inputs.design.rows)
            problem = replace(self.whole, inputs=inputs)
            fitted_by, rest = held_out_rows(problem, related, columns.tolist(), held)
        clusters = np.unique(self.units[held], return_inverse=True)[1]
        fit = fit_held_out(fitted_by, rest, columns, clusters, schema, n_reported=len(first))
        doubts += [*fit.doubts, *doubt_events(model, given.observed, held, len(columns))]

        described = replace(_rows_of(given, held), observed=rest.observed) if expansion else rest
        context = _context(described, found._context, columns[columns < len(schema.owners)], doubts)
        equation = fit.equation
        if expansion:
            context, equation = with_shapes(context, equation, expansion)
        observed = given.observed
        is_clustered = observed.clusters is not None or self.units is observed.strata
        reason = "exact_fit" if fit.exact else "rule"
        return InferSelection(
            _context=context,
            _members=members,
            _fit=equation,
            _reason=found.stop_reason if isinstance(found, Selection) else reason,
            _method=self.method,
            _errors=fit.errors,
            _df=fit.df,
            _level=self.level,
            _split=Split(
                n_given=len(given.design.matrix),
                held_out=given.design.rows[held],
                n_selecting=int(np.sum(~held)),
                n_clusters=int(clusters.max()) + 1 if is_clustered else 0,
            ),
            _notes=(*self.notes, *remarks),
            _doubts=tuple(doubts),
            _n_confounding=len(confounding),
            _units=_usual_steps(inputs.design.read(columns)),
            _correlations=fit.correlations if expansion else None,
        )

    def _confounding_columns(
        self, expansion: Expansion | None, others: list[int], held: np.ndarray
    ) -> tuple[list[int], list[str]]:
        """The confounders' columns that the `held` rows can bear beside `others`, and any doubt."""
        inputs = self.whole.inputs
        choice = self.confounders.choice
        terms = [inputs.design.schema.design_columns([j]) for j in choice.columns]
        terms += [list(own) for _, own in choice.shapes(expansion)]
        wanted = [own for own in terms if own[0] not in others]
        room = most_columns(self.whole.model, inputs.observed, held) - len(others)
        size = int(np.searchsorted(np.cumsum([*map(len, wanted)]), room, side="right"))
        columns = [j for own in wanted[:size] for j in own]
        if size == len(wanted) and self.confounders.are_all:
            return columns, []
        return columns, [
            "The rows are too few to adjust for all the columns that predict the kept ones, so "
            "those may still be confounded. Pass a column that is only adjusted for in covariates."
        ]


def _usual_steps(values: np.ndarray) -> np.ndarray:
    """For each row of `values`, a power of ten near its spread. That of a dummy is one."""
    values = values.astype(float)
    spreads = 1.25 * np.abs(values - values.mean(axis=1, keepdims=True)).mean(axis=1)
    is_plain = np.isin(values, [0, 1]).all(axis=1) | (spreads == 0)
    return 10 ** np.floor(np.log10(np.where(is_plain, 1, spreads)) + 0.45)


def _rows_of(inputs: Inputs, held: np.ndarray) -> Inputs:
    design = replace(inputs.design, rows=inputs.design.rows[held])
    return replace(inputs, design=design, observed=observed_rows(inputs.observed, held))


def _context(rest: Inputs, selection: Context, columns: np.ndarray, doubts: list[str]) -> Context:
    """A description of the held-out rows, with what the `selection` excluded or doubted."""
    design, means = rest.design, {}
    if design.impute and len(columns):
        means = dict(zip(columns.tolist(), design.means(columns).tolist(), strict=True))
    return Context(
        design.schema,
        rest.observed.outcome,
        replace(rest.treatment, imputed=selection.treatment.imputed + int(design.gaps.sum())),
        len(design.rows),
        rest.terms.count,
        rest.keep,
        selection.excluded | {design.schema.name(j): why for j, why in rest.excluded.items()},
        means,
        tuple(dict.fromkeys([*design.remarks, *selection.notes, *doubts])),
    )
