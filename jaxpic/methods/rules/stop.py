"""From the `stop` option to a result."""

import math
from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import TypeAlias

import numpy as np

from jaxpic.core.options import check_count, suggestion
from jaxpic.methods.rules import resampled, testing
from jaxpic.methods.rules.dispersion import dispersion_notes
from jaxpic.methods.rules.nams import NoiseAddition
from jaxpic.methods.rules.rule import Rule
from jaxpic.methods.rules.scoring import Minimum
from jaxpic.problem.paths.record import PathRecord
from jaxpic.problem.precision import Precision
from jaxpic.results.nams import NAMSSelection, NoiseDecision
from jaxpic.results.rules import Decision, RuleSelection

# A number of steps, a rule or its name, a function of the whole path, or None for all of that.
Stop: TypeAlias = int | str | Rule | Callable[[RuleSelection], int] | None

NAMED: dict[str, Rule] = {
    "ric": testing.FToEnter("ric"),
    "modified_ric": testing.FToEnter("modified_ric"),
    **{name: Minimum(name) for name in ("aic", "aicc", "bic", "cp", "gcv", "adjusted_r2", "loo")},
    "cv": resampled.CrossValidation(),
    "bootstrap": resampled.Bootstrap(),
    "little_bootstrap": resampled.LittleBootstrap(),
    "cic": resampled.CovarianceInflation(),
    "bh": testing.BenjaminiHochberg(),
    "forward_stop": testing.ForwardStop(),
    "strong_stop": testing.StrongStop(),
    "nams": NoiseAddition(),
}


def check_stop(stop: Stop) -> None:
    if isinstance(stop, type):
        raise ValueError(f"stop is the class {stop.__name__}. Pass {stop.__name__}(...).")
    if isinstance(stop, Integral):
        check_count("stop", stop, 0)
    elif not (stop is None or isinstance(stop, Rule) or callable(stop) or str(stop) in NAMED):
        raise ValueError(
            f"stop must be a number of steps, one of {', '.join(map(repr, NAMED))}, a rule from "
            f"jaxpic.rules, a function or None, not {stop!r}.{suggestion(stop, NAMED)}"
        )


def decide(record: PathRecord, stop: Stop) -> Decision:
    """Apply `stop`, in any of its forms, to the path. It is followed only as far as needed."""
    if isinstance(stop, str | Rule):
        rule = NAMED[stop] if isinstance(stop, str) else stop
        decision = rule._decide(record)
        if not rule._trusts_likelihood:
            return decision
        return replace(decision, notes=decision.notes + dispersion_notes(record, decision.size))
    if isinstance(stop, int | Integral):
        return _unscored(record.reach(int(stop)), f"a fixed size of {stop}")
    whole = _unscored(record.reach(math.inf), "the end of the path")
    if stop is None:
        return whole
    result = rule_selection(record, whole)
    if isinstance(result, Precision):
        return whole  # This attempt will be discarded, so the function is not shown its path.
    size = stop(result)
    if isinstance(size, bool) or not isinstance(size, Integral) or not 0 <= int(size) <= whole.size:
        raise ValueError(
            f"The stop function returned {size!r}. Return a number of steps from 0 to {whole.size}."
        )
    return _unscored(int(size), "the size that your function chose")


def _unscored(size: int, rule: str) -> Decision:
    """A decision that rests on no values."""
    return Decision(size=size, rule=rule, label="", values=None, bars=None)


def rule_selection(record: PathRecord, decision: Decision) -> RuleSelection | Precision:
    """The result for the steps that were followed, cut where the `decision` says.

    If the path's audit asks for a finer precision, it returns that instead.
    """
    audit = record.audit()
    if audit.finer:
        return audit.finer
    context = record.context(audit.notes)
    base, steps = record.models()
    ending = record.ending or ("max_steps" if len(steps) >= record.limit else "rule")
    columns = sorted({*base.columns}.union(*(step.equation.columns for step in steps)))
    scales = record.problem.standardised(columns).scale / np.sqrt(record.problem.weights.sum())
    spreads = dict(zip(columns, scales.tolist(), strict=True))
    if isinstance(decision, NoiseDecision):
        return NAMSSelection(
            _context=context,
            _base=base,
            _steps=steps,
            _ending=ending,
            _method=record.name,
            _decision=decision.plain,
            _spreads=spreads,
            _curve=decision.curve,
        )
    return RuleSelection(
        _context=context,
        _base=base,
        _steps=steps,
        _ending=ending,
        _method=record.name,
        _decision=decision,
        _spreads=spreads,
    )
