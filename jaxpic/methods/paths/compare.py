"""Where many rules stop on one forward path."""

import inspect
import math
from collections.abc import Sequence
from typing import Any

from jaxpic.core.paths.forward import Forward
from jaxpic.core.paths.stepper import Stepper
from jaxpic.inputs.response import require_squarable
from jaxpic.methods.paths.fsr import doubts, estimate_curve
from jaxpic.methods.pic.function import pic
from jaxpic.methods.pic.run import PICRun
from jaxpic.methods.rules.stop import NAMED, check_stop, decide
from jaxpic.problem.call import one_call
from jaxpic.problem.paths.driver import Driver, follow
from jaxpic.problem.prepared import Problem, Unsuitable, prepare
from jaxpic.results.compare import Comparison

_DEFAULT_RULES = ("pic", "fsr", *(name for name in NAMED if name != "nams"))


@one_call
def compare(
    X: Any,
    y: Any,
    *,
    rules: Sequence[Any] | None = None,
    key: Any = 0,
    family: Any = "gaussian",
    event: Any = None,
    keep: Any = None,
    covariates: Any = None,
    groups: Any = None,
    weights: Any = None,
    offset: Any = None,
    missing: str = "raise",
    progress: bool | str = "auto",
) -> Comparison:
    """Where PIC, FSR and the classical rules stop on the same forward path.

    Args:
        rules: "pic" and "fsr", with their defaults, and anything that `forward` takes as `stop`.
            By default, those two and every rule with a name except "nams". One that does not apply
            is listed with the reason.

    The other options are those of `jaxpic.pic`.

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
    problem = prepare(locals())
    record, pic_size = (
        _follow_with_pic(problem, key)
        if "pic" in rules
        else (follow(problem, Forward, key, None), 0)
    )
    sizes, skipped, notes = dict[str, int](), dict[str, str](), list[str]()
    for rule in rules:
        label = getattr(rule, "__name__", str(rule))
        label += f" ({len(sizes) + 1})" * (label in sizes)
        if rule == "pic":
            sizes[label] = pic_size
        elif rule == "fsr":
            curve = estimate_curve(record)
            pvalues = record.tests(len(record.ranks))[1]
            sizes[label] = curve.size(pvalues)
            notes += doubts(curve, pvalues)
        else:
            try:
                decision = decide(record, rule)
            except Unsuitable as reason:
                skipped[label] = str(reason)
            else:
                sizes[label] = decision.size
                notes += decision.notes
    steps = record.reach(max(sizes.values(), default=0) + 1)
    context, path = record.context(), record.models()[1]
    return Comparison(context, path[:steps], sizes, skipped, tuple(dict.fromkeys(notes)))


def _follow_with_pic(problem: Problem, key: Any) -> tuple[Driver, int]:
    """PIC with its defaults takes the first steps. The other rules go on from where it ended."""
    options = {**inspect.unwrap(pic).__kwdefaults__, "key": key}
    run = PICRun(problem, options)
    require_squarable(run.scale)
    run.finish(math.inf)
    run.stepper = Stepper(run.rule.path, problem.data)
    return run, run.size(options["alpha"])
