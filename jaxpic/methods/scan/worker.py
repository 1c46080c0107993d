"""One device's part of a scan: from a batch of responses to what is found of each.

A response's p-value is that of its best term against the best fake of each draw. If 16 of the first
L <= 160 draws of either reference reach the term, it is 16 / L, and no more are made (Besag and
Clifford 1991). Otherwise it comes from all N draws, as a signal's does. That is valid: a value
below 0.1 is always that of all N, and the sequential test alone decides who is above any other.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxpic.core.families import as_model
from jaxpic.core.families.loss import Loss, loss_model
from jaxpic.core.options import check_limit
from jaxpic.inputs.auto_family import choose_family
from jaxpic.inputs.checked import Inputs
from jaxpic.inputs.scan import ScanInputs, narrow
from jaxpic.inputs.schema import Schema
from jaxpic.methods.discover.pvalues import PValue
from jaxpic.methods.discover.run import RunSearch
from jaxpic.methods.discover.search import SignalSearch, Terms, complete
from jaxpic.methods.discover.sets import conclude, ordinary_evidence
from jaxpic.methods.scan.linear import LinearSearch, Rows
from jaxpic.methods.scan.passes import Passes
from jaxpic.problem.attempts import with_enough_precision
from jaxpic.problem.call import one_call
from jaxpic.problem.precision import Precision
from jaxpic.problem.prepared import Problem
from jaxpic.problem.running.placement import Placement
from jaxpic.problem.variances import estimate_weights
from jaxpic.results.discover import Conclusion
from jaxpic.results.pic import require_clusters
from jaxpic.results.records import Context
from jaxpic.results.scan import Finding, condensed

_ENOUGH = 16  # Draws that reach the best term, after which a response is clearly null.


class Skip(Exception):
    """A response cannot be tested. The text says why."""


class Worker:
    """It takes the `options` of `jaxpic.scan`, and works on JAX's default device.

    `watch` is as for `Passes`.
    """

    def __init__(
        self, data: ScanInputs, options: Mapping[str, Any], watch: Callable[[int, float], None]
    ) -> None:
        self._data, self._options, self._watch = data, options, watch
        self._key = jax.random.wrap_key_data(options["key"][0], impl=options["key"][1])

    @cached_property
    def _all_rows(self) -> Rows:
        shared = self._data.shared
        return Rows(shared.design, shared, self._key, self._options["n_permutations"])

    @cached_property
    def _passes(self) -> Passes:
        return Passes(self._data.shared, self._all_rows.basis, self._watch)

    def analyse(self, batch: Sequence[int]) -> list[Finding]:
        findings, searches, patterns = dict[int, Finding](), [], dict[bytes, Rows]()
        is_plain = self._data.shared.has_single_columns and not self._options["estimates"]
        prepared = {}
        for j in batch:
            try:
                problem, notes = prepared[j] = self._prepare(j)
                if is_plain and problem.model.least_squares:
                    searches.append((j, self._linear_search(j, problem, patterns), notes))
            except Skip as reason:
                findings[j] = Finding(j, str(reason))
        if searches:
            found = self._passes.run([self._analyse_linear(*each) for each in searches])
            findings |= {each.position: each for each in found if each}
        for j in (j for j in batch if j not in findings):
            self._watch(len(findings), 0.0)
            try:
                findings[j] = self._analyse_alone(j, *prepared[j], progress=False)
            except Skip as reason:
                findings[j] = Finding(j, str(reason))
        return [findings[j] for j in batch]

    def _prepare(self, j: int) -> tuple[Problem, tuple[str, ...]]:
        """Response j against all of X, and any notes on how it is read."""
        data, options, notes = self._data, self._options, []
        if not len(data.window(j)):
            is_reversed = np.diff(data.windows[j]) < 0
            raise Skip(
                "Its window is empty" + (": it ends before it starts." if is_reversed else ".")
            )
        with _skipping():
            y, family, event = data.response(j), options["family"], options["event"]
            if isinstance(family, str) and family == "auto":
                family, note = choose_family(y)
                notes.append(note)
                event = event if family == "binomial" else None
            model = as_model(family, "weights" in data.vectors, "offset" in data.vectors)
            inputs = data.for_response(model, y, event)
            observed = inputs.observed
            require_clusters(observed.outcome.n_clusters, options["alpha"])
        if isinstance(family, Loss):
            model = loss_model(family, observed.y, observed.weights, observed.offset)
        model = model.for_classes(len(observed.outcome.classes or ()))
        return Problem(model, inputs, Placement()), tuple(notes)

    def _linear_search(self, j: int, problem: Problem, patterns: dict[bytes, Rows]) -> LinearSearch:
        rows, options, design = self._all_rows, self._options, self._data.shared.design
        if problem.n < rows.n:
            if (pattern := problem.inputs.design.rows.tobytes()) not in patterns:
                count = options["n_permutations"]
                patterns[pattern] = Rows(design, problem.inputs, self._key, count)
            rows = patterns[pattern]
        limit = check_limit("max_steps", options["max_steps"])
        with _skipping():
            settings = options["alpha"], limit, options["n_permutations"]
            return LinearSearch(problem, rows, self._data.window(j), *settings)

    async def _analyse_linear(
        self, j: int, search: LinearSearch, notes: tuple[str, ...]
    ) -> Finding | None:
        """None if the shared tiles cannot serve the response."""
        await search.survey(Terms())
        if search.has_lost_columns():
            return None
        try:
            finding = await self._test(j, search)
        except Skip as reason:
            return Finding(j, str(reason))
        inputs, design, window = (
            search.problem.inputs,
            self._data.shared.design,
            self._data.window(j),
        )
        columns, schema = np.arange(window.start, window.stop), design.schema
        is_free = ~np.isin(columns, inputs.kept_columns)
        excluded = {
            int(schema.owners[k]): "constant"
            if self._passes.blocks.constant[k] or not inputs.keep
            else "collinear with the kept columns"
            for k in columns[is_free & (search.squares == 0)]
        }
        excluded = {k: inputs.excluded.get(k, reason) for k, reason in excluded.items()}
        used, means = np.array(finding.columns, int), {}
        if design.impute and len(used):
            means = dict(zip(used.tolist(), design.means(used).tolist(), strict=True))
        read = np.append(schema.owners[columns[is_free]], np.array(inputs.keep, int))
        context = Context(
            Schema(0),
            inputs.observed.outcome,
            replace(inputs.treatment, imputed=int(design.gaps[read].sum())),
            search.problem.n,
            len(read),
            (),
            {schema.name(k): reason for k, reason in excluded.items()},
            means,
        )
        return condensed(replace(finding, context=context, notes=notes))

    @one_call
    def _analyse_alone(
        self, j: int, whole: Problem, notes: tuple[str, ...], progress: bool
    ) -> Finding:
        """Any other response gets a run of its own on its window, in shapes that all runs share."""
        data, inputs = self._data, whole.inputs
        columns = data.columns(j)

        def make(inputs: Inputs) -> Problem:
            return Problem(whole.model, inputs, Placement(), True, len(data.shared.design.rows))

        problem = make(narrow(inputs, columns))
        with _skipping():
            _ = problem.response
            if self._options["estimates"]:
                weights, note = estimate_weights(problem)
                outcome = replace(inputs.observed.outcome, has_weights=True)
                given = {"weights": weights[inputs.design.rows], "outcome": outcome}
                observed, notes = replace(inputs.observed, **given), (*notes, note)
                problem = make(replace(problem.inputs, observed=observed))

        def attempt(problem: Problem) -> Finding | Precision:
            search = RunSearch(problem, {**self._options, "key": self._key, "checkpoint": None})
            finding = complete(self._test(j, search))
            audit = search.run.audit()
            if audit.finer:
                return audit.finer
            context = search.run.context(audit.notes, np.array(finding.columns, int))
            context = replace(context, schema=Schema(0), keep=())
            return replace(finding, context=context, notes=notes)

        finding = with_enough_precision(problem, attempt)
        return condensed(finding).in_columns(columns, inputs.design.schema)

    async def _test(self, j: int, search: SignalSearch) -> Finding:
        """The response's p-value, and its signals if there is any chance that it passes."""
        none, fdr = Terms(), self._options["fdr"]
        if (fit := search.fit(none)).exact:
            raise Skip("The intercept and any kept columns explain it exactly.")
        evidence = await search.survey(none)
        if not (shares := evidence.beside.shares).any():
            raise Skip("No column of its window adds anything to the model.")
        columns = search.columns(int(evidence.terms[place := evidence.best(shares)]))
        pvalue, draws = await _sequential_pvalue(search, fit.test(columns)[0])
        best, logs = (
            search.name_term(columns)[1][0],
            ordinary_evidence(shares[[place]], fit.degrees),
        )
        base = Conclusion((), search.equation(none), "rule", (), np.array([best]), logs)
        found: Conclusion | None = None
        if pvalue.value <= fdr:
            found = conclude(search, await search.find(), self._options["coverage"])
        return Finding(j, "", *pvalue, draws, best, base, found)


async def _sequential_pvalue(search: SignalSearch, share: float) -> tuple[PValue, int]:
    """The p-value of the best term's `share`, and how many draws it rests on."""
    for count in search.first_counts:
        count = min(count, search.n_draws)
        (fakes,) = await search.fakes([Terms()], count)
        reached = np.cumsum(fakes[:, :count] >= share, axis=1).max(axis=0)
        if reached[-1] >= _ENOUGH:
            draws = int(np.argmax(reached >= _ENOUGH)) + 1
            return PValue(_ENOUGH / draws, False), draws
    return await search.pvalue(Terms(), share), search.n_draws


@contextmanager
def _skipping() -> Iterator[None]:
    """A scope that looks at the response alone, so that its errors are no reason to end the job."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise Skip(str(error)) from error
