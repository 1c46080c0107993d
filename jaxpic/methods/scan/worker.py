"""One device's part of a scan: from a batch of responses to what is found of each.

A response's p-value is that of its best term against the best fake of each draw. If 16 of the first
L <= 160 draws of either reference reach the term, it is 16 / L, and no more are made (Besag and
Clifford 1991). Otherwise it comes from all N draws, as a signal's does. That is valid: a value
below 0.1 is always that of all N, and the sequential test alone decides who is above any other.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial, reduce
from threading import Lock
from typing import NamedTuple

import jax
import numpy as np

from jaxpic.core.families import as_model
from jaxpic.core.families.loss import Loss, loss_model
from jaxpic.core.families.model import Model
from jaxpic.inputs.auto_family import choose_family
from jaxpic.inputs.scan import ScanInputs, narrow
from jaxpic.inputs.schema import Schema
from jaxpic.methods.discover.fakes import FEWEST_DRAWS, FIRST_DRAWS, Fakes
from jaxpic.methods.discover.marginals import regress_on_each
from jaxpic.methods.discover.pvalues import PValue
from jaxpic.methods.discover.search import Level, Search
from jaxpic.methods.discover.sets import conclude, ordinary_evidence
from jaxpic.methods.scan.options import ScanOptions
from jaxpic.methods.scan.passes import Passes
from jaxpic.methods.scan.requests import Ask
from jaxpic.methods.scan.tiles import SharedRows, TileBackEnd
from jaxpic.problem.attempts import with_enough_precision
from jaxpic.problem.backends.base import NOTHING, Terms
from jaxpic.problem.backends.choice import choose_back_end, choose_fitter
from jaxpic.problem.backends.fit import Fit
from jaxpic.problem.backends.newton import CANONICAL
from jaxpic.problem.backends.on_rows import RowBackEnd
from jaxpic.problem.backends.review import TermNames, audit_search, describe_data, name_terms
from jaxpic.problem.huge_values import is_too_wide_for_float32
from jaxpic.problem.mixed.model import mixed_searches, require_mixable
from jaxpic.problem.precision import Precision
from jaxpic.problem.prepared import Problem
from jaxpic.problem.running.placement import Placement
from jaxpic.problem.running.progress import showing
from jaxpic.problem.variances import estimate_weights
from jaxpic.results.discover import Conclusion
from jaxpic.results.findings import Finding, condensed
from jaxpic.results.pic import require_clusters
from jaxpic.results.records import Context

_ENOUGH = 16  # Draws that reach the best term, after which a response is clearly null.


class Skip(Exception):
    """A response cannot be tested. The text says why."""


class _Response(NamedTuple):
    position: int  # in Y
    problem: Problem  # against all of X
    notes: tuple[str, ...]  # on how it is read


class Worker:
    """Analyses batches of responses on JAX's default device. `Passes` takes the last two."""

    def __init__(
        self,
        data: ScanInputs,
        options: ScanOptions,
        watch: Callable[[int, float], None],
        host: Lock,
    ) -> None:
        self._data = data
        self._options = options
        self._watch = watch
        self._host = host
        key = options.search.draws.key  # It may be on another worker's device.
        words = jax.device_put(np.asarray(jax.random.key_data(key)))
        own_key = jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))
        self._draws = replace(options.search.draws, key=own_key)
        self._shared: dict[bool, tuple[SharedRows, Passes]] = {}

    def analyse(self, batch: Sequence[int]) -> list[Finding]:
        findings: dict[int, Finding] = {}
        responses = []
        for j in batch:
            try:
                responses.append(self._prepare(j))
            except Skip as reason:
                findings[j] = Finding(j, str(reason))
        findings |= self._analyse_together(responses)
        for response in responses:
            if (j := response.position) not in findings:
                self._watch(len(findings), 0.0)
                try:
                    findings[j] = self._analyse_alone(response)
                except Skip as reason:
                    findings[j] = Finding(j, str(reason))
        return [findings[j] for j in batch]

    @cached_property
    def _has_huge_values(self) -> bool:
        return is_too_wide_for_float32(self._data.shared.design)

    def _shared_by(self, model: Model) -> tuple[SharedRows, Passes]:
        """The job's rows and its tiles: those of least squares, or those of the other families."""
        if model.least_squares not in self._shared:
            inputs = self._data.shared
            rows = SharedRows(Problem(model, inputs, Placement()), inputs.design, self._draws)
            self._shared[model.least_squares] = rows, Passes(rows, self._watch, self._host)
        return self._shared[model.least_squares]

    def _prepare(self, j: int) -> _Response:
        data = self._data
        options = self._options
        if not len(data.window(j)):
            is_reversed = np.diff(data.windows[j]) < 0
            raise Skip(
                "Its window is empty" + (": it ends before it starts." if is_reversed else ".")
            )
        family = options.family
        event = options.event
        notes = []
        with _skipping():
            y = data.response(j)
            if options.chooses_family:
                family, note = choose_family(y)
                notes.append(note)
                event = event if family == "binomial" else None
            model = as_model(family, "weights" in data.vectors, "offset" in data.vectors)
            if options.spectrum:
                require_mixable(model, has_offset="offset" in data.vectors)
            inputs = data.for_response(model, y, event)
            observed = inputs.observed
            require_clusters(observed.outcome.n_clusters, options.search.alpha)
        if isinstance(family, Loss):
            model = loss_model(family, observed.y, observed.weights, observed.offset)
        model = model.for_classes(len(observed.outcome.classes or ()))
        return _Response(j, Problem(model, inputs, Placement()), tuple(notes))

    def _analyse_together(self, responses: list[_Response]) -> dict[int, Finding]:
        """The findings of those responses that can share their passes over X."""
        has_own_weights = self._options.estimates_weights or self._options.spectrum
        if has_own_weights or not self._data.shared.has_single_columns:
            return {}
        linear = [each for each in responses if each.problem.model.least_squares]
        others = [
            each._replace(problem=replace(each.problem, clips=False))
            for each in responses
            if self._suits_tiles(each.problem.model)
        ]
        findings = [finding for own in (linear, others) if own for finding in self._run(own)]
        return {finding.position: finding for finding in findings if finding}

    def _suits_tiles(self, model: Model) -> bool:
        """Whether a family other than least squares does. Blocks need a product for each term."""
        is_free = self._data.shared.observed.strata is None
        is_structured = self._draws.kind == "structured"
        return model in CANONICAL and is_free and is_structured and not self._has_huge_values

    def _run(self, responses: list[_Response]) -> list[Finding | None]:
        """Analyse side by side some responses that have the same tiles."""
        all_rows, passes = self._shared_by(responses[0].problem.model)
        by_pattern = {all_rows.design.rows.tobytes(): all_rows}
        analyses = []
        for response in responses:
            pattern = response.problem.inputs.design.rows.tobytes()
            if pattern not in by_pattern:
                by_pattern[pattern] = SharedRows(response.problem, all_rows.design, self._draws)
            rows = by_pattern[pattern]
            if rows.structured or rows.is_least_squares:
                analyses.append(partial(self._analyse_on_tiles, response, rows, passes))
        return passes.run(analyses)

    def _analyse_on_tiles(
        self, response: _Response, rows: SharedRows, passes: Passes, ask: Ask
    ) -> Finding | None:
        """None if the shared tiles cannot serve the response."""
        j = response.position
        inputs = response.problem.inputs
        try:
            with _skipping():
                back_end = TileBackEnd(
                    response.problem,
                    rows,
                    self._draws,
                    self._data.window(j),
                    ask,
                    passes.units,
                )
            search = self._search(back_end)
            useless = search.survey(NOTHING).constant
            if back_end.has_lost_columns():
                return None
            finding, terms = self._test(
                j, back_end, search, TermNames(inputs.terms, search.candidates, {})
            )
            if not back_end.resolves(search.fit(terms)):
                return None
        except Skip as reason:
            return Finding(j, str(reason))
        context = self._describe_window(response, search.candidates.plans[0], useless, finding)
        return condensed(replace(finding, context=context, notes=response.notes))

    def _describe_window(
        self, response: _Response, plan: np.ndarray, useless: np.ndarray, finding: Finding
    ) -> Context:
        """`plan` has the design columns that were searched, of which some are `useless`."""
        inputs = response.problem.inputs
        design = self._data.shared.design
        schema = design.schema
        constant = self._shared_by(response.problem.model)[1].blocks.constant
        excluded = {}
        for column, owner in zip(useless.tolist(), schema.owners[useless].tolist(), strict=True):
            is_constant = constant[column] or not inputs.keep
            reason = "constant" if is_constant else "collinear with the kept columns"
            excluded[schema.name(owner)] = inputs.excluded.get(owner, reason)
        means = {}
        if design.impute and finding.columns:
            values = design.means(np.array(finding.columns))
            means = dict(zip(finding.columns, values.tolist(), strict=True))
        read = np.append(schema.owners[plan[plan >= 0]], np.array(inputs.keep, int))
        return Context(
            schema=Schema(0),
            outcome=inputs.observed.outcome,
            treatment=replace(inputs.treatment, imputed=int(design.gaps[read].sum())),
            n_rows=response.problem.n,
            n_terms=len(read),
            keep=(),
            excluded=excluded,
            means=means,
        )

    def _analyse_alone(self, response: _Response) -> Finding:
        """Any other response gets a search of its own on its window, as from `discover`."""
        j = response.position
        notes = response.notes
        columns = self._data.columns(j)
        problem = replace(
            response.problem,
            inputs=narrow(response.problem.inputs, columns),
            takes_padding=True,
            common_rows=len(self._data.shared.design.rows),
        )
        with _skipping():
            choose_fitter(problem)  # It refuses a y that the family cannot take.
            if self._options.estimates_weights:
                weights, note = estimate_weights(problem)
                problem = _with_weights(problem, weights)
                notes += (note,)

        def attempt(problem: Problem) -> Finding | Precision:
            back_end = choose_back_end(problem, self._draws)
            search = self._search(back_end)
            names = name_terms(problem, search.candidates, search.survey(NOTHING))
            finding, terms = self._test(j, back_end, search, names)
            last = search.survey(terms)
            audit = audit_search(problem, search.candidates, last)
            if audit.finer:
                return audit.finer
            context = describe_data(problem, names, [last.fit.equation()], audit.notes)
            context = replace(context, schema=Schema(0), keep=())
            return replace(finding, context=context, notes=notes)

        def search_whitened(whitened: Problem, _: int) -> Finding:
            return with_enough_precision(whitened, attempt)

        with showing(False):  # The scan reports its own progress.
            if spectrum := self._options.spectrum:
                searches = mixed_searches(problem, spectrum, search_whitened, _columns_found)
                finding = reduce(_refitted, searches)
            else:
                finding = with_enough_precision(problem, attempt)
        return condensed(finding).in_columns(columns, response.problem.inputs.design.schema)

    def _search(self, back_end: RowBackEnd) -> Search:
        options = self._options.search
        return Search(back_end, Level(options.alpha), options.limit)

    def _test(
        self, j: int, back_end: RowBackEnd, search: Search, names: TermNames
    ) -> tuple[Finding, Terms]:
        """The response's p-value, its signals if it has any chance to pass, and their terms."""
        fit = search.fit(NOTHING)
        if fit.is_exact:
            raise Skip("The intercept and any kept columns explain it exactly.")
        if (best := search.best_outsider(NOTHING)) is None:
            raise Skip("No column of its window adds anything to the model.")
        fakes = search.fakes
        is_clear = fakes.passes_alone(fit, best, self._options.search.alpha)
        if not is_clear and (fit.plain is not fit or fakes.are_inflated(fit)):
            hidden = search.hidden_outsider(NOTHING)
            best = best if hidden is None else hidden
        share = back_end.share(fit, best)
        pvalue, n_draws = _sequential_pvalue(fakes, fit, best)
        column = names.columns(best)[0]
        base = Conclusion(
            members=(),
            equation=back_end.equation(fit),
            reason="rule",
            signals=(),
            columns=np.array([column]),
            evidence=ordinary_evidence(fit.chi_square(np.array([share]))),
        )
        terms = NOTHING
        found = None
        if pvalue.value <= self._options.fdr:
            marginals = regress_on_each(back_end, search.survey(NOTHING), names)
            terms = search.find()
            found = conclude(search, terms, names, self._options.search.coverage)
            found = replace(found, marginals=marginals)
        finding = Finding(
            position=j,
            reason="",
            pvalue=pvalue.value,
            fitted=pvalue.fitted,
            n_draws=n_draws,
            best=column,
            base=base,
            found=found,
        )
        return finding, terms


def _sequential_pvalue(fakes: Fakes, fit: Fit, term: int) -> tuple[PValue, int]:
    """The p-value of the best `term`, and how many draws it rests on."""
    if fakes.is_beyond_doubt(fit, term):
        return fakes.pvalue(fit, term), min(FIRST_DRAWS, fakes.count)
    share = fakes.back_end.share(fit, term)
    for count in FEWEST_DRAWS, FIRST_DRAWS:
        (shares,) = fakes.shares([fit], count)
        reached = np.cumsum(shares >= share, axis=1).max(axis=0)
        if reached[-1] >= _ENOUGH:
            n_draws = int(np.argmax(reached >= _ENOUGH)) + 1
            pvalue = fakes.with_own_test(fit, term, _ENOUGH / n_draws)
            return PValue(pvalue, pvalue < 1 / (fakes.count + 1)), n_draws
    return fakes.pvalue(fit, term), fakes.count


def _columns_found(finding: Finding) -> tuple[int, ...]:
    return finding.found.equation.columns if finding.found and finding.found.signals else ()


def _refitted(first: Finding, later: Finding) -> Finding:
    """The signals of a `later` search at a refitted heritability, and the test of the `first`."""
    if not (first.found and later.found):
        return first
    found = replace(later.found, marginals=first.found.marginals)
    return replace(first, found=found, context=later.context)


def _with_weights(problem: Problem, weights: np.ndarray) -> Problem:
    """`weights` has a value for every row of X."""
    inputs = problem.inputs
    outcome = replace(inputs.observed.outcome, has_weights=True)
    observed = replace(inputs.observed, weights=weights[inputs.design.rows], outcome=outcome)
    return replace(problem, inputs=replace(inputs, observed=observed))


@contextmanager
def _skipping() -> Iterator[None]:
    """A scope that looks at the response alone, so that its errors are no reason to end the job."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise Skip(str(error)) from error
