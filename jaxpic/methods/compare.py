"""Where many rules stop on one forward path."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxpic.core.kernels import driving
from jaxpic.core.models.choose import as_model
from jaxpic.inputs.checked import check_inputs
from jaxpic.methods.fsr import fsr
from jaxpic.methods.paths.forward_walk import ForwardWalk
from jaxpic.methods.pic import pic
from jaxpic.methods.precision import refining
from jaxpic.methods.stopping.choose import NAMED, check_stop, decide
from jaxpic.methods.unsuitable import Unsuitable
from jaxpic.results.comparison import Comparison
from jaxpic.results.selection import Selection


@refining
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
) -> Comparison:
    """Where PIC, FSR and the classical rules stop on the same forward path.

    Args:
        rules: "pic" and "fsr", with their defaults, and anything that `forward` takes as `stop`.
            By default, those two and every rule with a name. One that does not apply is listed
            with the reason.

    The other options are those of `jaxpic.pic`.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> jaxpic.compare(X, y, rules=["pic", "bic", jaxpic.rules.FToEnter(15)]).sizes
    {'pic': 6, 'bic': 6, 'FToEnter(threshold=15)': 3}
    """
    rules = ["pic", "fsr", *NAMED] if rules is None else rules
    if not isinstance(rules, list | tuple) or not rules:
        raise ValueError(f'rules must be a list such as ["pic", "bic"], not {rules!r}.')
    for rule in rules:
        check_stop(None if rule in ("pic", "fsr") else rule)
    options = {
        "keep": keep,
        "covariates": covariates,
        "event": event,
        "groups": groups,
        "weights": weights,
        "offset": offset,
        "missing": missing,
    }
    model = as_model(family, weights is not None)
    sizes = dict[str, int]()
    skipped = dict[str, str]()
    notes = list[str]()
    with driving():
        walk = ForwardWalk(model, check_inputs(model, X, y, **options), key, None)
        for rule in rules:
            label = getattr(rule, "__name__", str(rule))
            label += f" ({len(sizes) + 1})" * (label in sizes)
            if rule in ("pic", "fsr"):
                method: Callable[..., Selection] = pic if rule == "pic" else fsr
                sizes[label] = method(X, y, key=key, family=family, **options).size
            else:
                try:
                    decision = decide(walk, rule)
                except Unsuitable as reason:
                    skipped[label] = str(reason)
                else:
                    sizes[label] = decision.size
                    notes += decision.notes
        steps = walk.reach(max(sizes.values(), default=0) + 1)
        context, _, path = walk.describe()
    return Comparison(context, path[:steps], sizes, skipped, tuple(dict.fromkeys(notes)))
