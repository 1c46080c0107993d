"""Where many rules stop on one forward path."""

import math
from collections.abc import Sequence

import numpy as np

from jaxpic.core.families.glm import Family
from jaxpic.core.families.loss import Loss
from jaxpic.core.options import as_key
from jaxpic.core.paths.forward import Forward
from jaxpic.core.paths.stepper import Stepper
from jaxpic.core.pic.rule import lowest_stops
from jaxpic.inputs.response import require_squarable
from jaxpic.inputs.types import ArrayLike, ColumnChoice, Key, Label, ResponseLike, TableLike, Vector
from jaxpic.methods.paths.fsr import doubts, estimate_curve
from jaxpic.methods.pic.options import PICOptions
from jaxpic.methods.pic.run import PICRun
from jaxpic.methods.rules.stop import NAMED, Stop, check_stop, decide
from jaxpic.problem.attempts import with_enough_precision
from jaxpic.problem.call import one_call
from jaxpic.problem.options import DataOptions
from jaxpic.problem.paths.driver import Driver, follow
from jaxpic.problem.precision import Precision
from jaxpic.problem.prepared import Problem, Unsuitable, prepare
from jaxpic.results.compare import Comparison
from jaxpic.results.pic import size_at

_DEFAULT_RULES = ("pic", "fsr", *(name for name in NAMED if name != "nams"))


@one_call
def compare(
    X: TableLike,
    y: ResponseLike,
    *,
    rules: Sequence[Stop] | None = None,
    key: Key = 0,
    family: str | Family | Loss = "gaussian",
    event: Label | None = None,
    keep: ColumnChoice | None = None,
    covariates: TableLike | None = None,
    groups: ArrayLike | None = None,
    weights: Vector | None = None,
    offset: Vector | None = None,
    missing: str = "raise",
    progress: bool | str = "auto",
) -> Comparison:
    """Where PIC, FSR and the classical rules stop on the same forward path.

    Args:
        rules: "pic" and "fsr", with their defaults, and anything that `forward` takes as `stop`.
            By default, those two and every rule with a name except "nams". One that does not apply
            is listed with the reason.

    The other options are those of `jaxpic.pic`.

    Returns:
        A comparison, whose `sizes` has the number of steps that each rule keeps, and `skipped` the
        reason for each rule that does not apply. `order` is the path that they share.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> jaxpic.compare(X, y, rules=["pic", "bic", jaxpic.rules.FToEnter(15)]).sizes
    {'pic': 6, 'bic': 6, 'FToEnter(threshold=15)': 3}
    """
    rules = _DEFAULT_RULES if rules is None else rules
    if not isinstance(rules, list | tuple) or not rules:
        raise ValueError(f'rules must be a list such as ["pic", "bic"], not {rules!r}.')
    for rule in rules:
        check_stop(None if rule in ("pic", "fsr") else rule)
    data = DataOptions(
        family=family,
        event=event,
        keep=keep,
        covariates=covariates,
        groups=groups,
        weights=weights,
        offset=offset,
        missing=missing,
    )
    return with_enough_precision(prepare(X, y, data), lambda problem: _compare(problem, rules, key))


def _compare(problem: Problem, rules: Sequence[Stop], key: Key) -> Comparison | Precision:
    if "pic" in rules:
        record, pic_size = _follow_with_pic(problem, key)
    else:
        record = follow(problem, Forward, key, None)
    sizes: dict[str, int] = {}
    skipped: dict[str, str] = {}
    notes: list[str] = []
    for rule in rules:
        label = getattr(rule, "__name__", str(rule))
        if label in sizes:
            label += f" ({len(sizes) + 1})"
        if rule == "pic":
            sizes[label] = pic_size
        elif rule == "fsr":
            curve = estimate_curve(record)
            _, pvalues = record.tests(len(record.ranks))
            sizes[label] = curve.size(pvalues)
            fsr_notes = doubts(curve, pvalues)
            notes += fsr_notes
            problem.pending_warnings.extend(fsr_notes)
        else:
            try:
                decision = decide(record, rule)
            except Unsuitable as reason:
                skipped[label] = str(reason)
            else:
                sizes[label] = decision.size
                notes += decision.notes
    shown = record.reach(max(sizes.values(), default=0) + 1)
    audit = record.audit()
    if audit.finer:
        return audit.finer
    context = record.context(audit.notes)
    _, steps = record.models()
    return Comparison(
        _context=context,
        _steps=steps[:shown],
        _sizes=sizes,
        _skipped=skipped,
        _notes=tuple(dict.fromkeys(notes)),
    )


def _follow_with_pic(problem: Problem, key: Key) -> tuple[Driver, int]:
    """PIC with its defaults takes the first steps. The other rules go on from where it ended."""
    options = PICOptions(key=as_key(key))
    run = PICRun(problem, options)
    require_squarable(run.scale)
    run.finish(math.inf)
    run.stepper = Stepper(run.rule.path, problem.data)
    stops = lowest_stops(np, run.stops_by_reference)
    return run, size_at(stops, len(run.records) - 1, options.alpha)
