"""From what one split chose to its result: the model's columns, their fit and its description."""

from dataclasses import dataclass, replace

import numpy as np

from jaxpic.inputs.checked import Inputs
from jaxpic.methods.infer.choice import Choice
from jaxpic.methods.infer.confounders import Confounders
from jaxpic.methods.infer.fit import fit_held_out, observed_rows
from jaxpic.methods.infer.split import doubt_events, most_columns, require_enough
from jaxpic.problem.description import with_shapes
from jaxpic.problem.expansion import count_parents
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
        expansion = choice.expansion(given)
        inputs = expansion.inputs if expansion else given
        chosen = [j for j in choice.columns if j not in given.keep]
        members = choice.members(given, expansion)
        in_order = dict.fromkeys(j for member in members for j in member.columns if j in chosen)
        shaped = range(len(schema.owners), inputs.design.shape[1])
        first = [*schema.design_columns(in_order), *shaped, *given.kept_columns.tolist()]
        require_enough(model, given.observed, self.units, held, len(first))
        confounders, doubts = self._confounders_with_room(chosen, len(first), held)
        columns = np.array([*first, *schema.design_columns(confounders)], int)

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
            _confounders=confounders,
            _correlations=fit.correlations if expansion else None,
        )

    def _confounders_with_room(
        self, chosen: list[int], n_columns: int, held: np.ndarray
    ) -> tuple[tuple[int, ...], list[str]]:
        """Those that the `held` rows can bear beside so many others, and any doubt."""
        inputs = self.whole.inputs
        wanted = [j for j in self.confounders.columns if j not in chosen]
        widths = count_parents(inputs.design.schema, np.array(wanted, int))
        room = most_columns(self.whole.model, inputs.observed, held) - n_columns
        size = int(np.searchsorted(widths.cumsum(), room, side="right"))
        if size == len(wanted) and self.confounders.are_all:
            return tuple(wanted), []
        return tuple(wanted[:size]), [
            "The rows are too few to adjust for all the columns that predict the kept ones, so "
            "those may still be confounded. Pass a column that is only adjusted for in covariates."
        ]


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
