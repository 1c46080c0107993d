"""From the `family` option to the model that fits it."""

from typing import Any

from jaxpic.core.models.families import FAMILIES, Family
from jaxpic.core.models.least_angle import LeastAngle
from jaxpic.core.models.least_squares import LeastSquares
from jaxpic.core.models.likelihood import Likelihood
from jaxpic.core.models.loss import Loss, Minimiser
from jaxpic.core.models.model import Model
from jaxpic.core.options import check_choice, suggestion

_REMEDIES = {
    "negative_binomial": "Give its dispersion: jaxpic.Family.negative_binomial(dispersion).",
    "logistic": "Did you mean 'binomial'?",
    "logit": "Did you mean 'binomial'?",
}


def as_model(family: Any, weighted: bool = False) -> Model:
    if isinstance(family, Loss):
        if weighted:
            raise ValueError(
                "A Loss takes no weights. Pass them as a column of y, and use them in the loss."
            )
        return Minimiser(family)
    if isinstance(family, Family):
        return Likelihood(family)
    names = ["gaussian", *FAMILIES]
    if isinstance(family, str) and family in names:
        return LeastSquares() if family == "gaussian" else Likelihood(FAMILIES[family])
    hint = f" {_REMEDIES[str(family)]}" if str(family) in _REMEDIES else suggestion(family, names)
    raise ValueError(
        f"family must be one of {', '.join(map(repr, names))}, a jaxpic.Family or a jaxpic.Loss, "
        f"not {family!r}.{' Wrap the function in jaxpic.Loss.' if callable(family) else hint}"
    )


def on_path(model: Model, path: str, adjust: str, reference: str, single_columns: bool) -> Model:
    check_choice("path", path, ["forward", "lars"])
    if path == "forward":
        return model
    if not isinstance(model, LeastSquares) or (adjust, reference) != ("paired", "permutation"):
        raise ValueError('path="lars" takes no family, adjust or reference. Leave them out.')
    if not single_columns:
        raise ValueError(
            'path="lars" takes single columns only. Keep the factors and groups, pass their '
            'dummies as columns of their own, or use path="forward".'
        )
    return LeastAngle()


def check_scheme(model: Model, adjust: str, reference: str, stratified: bool = False) -> None:
    """Refuse what the model's fakes cannot honour."""
    for name, value, default in (
        ("adjust", adjust, "paired"),
        ("reference", reference, "permutation"),
    ):
        if value != default and not isinstance(model, LeastSquares):
            raise ValueError(f'{name}="{value}" exists for family="gaussian" only. Leave it out.')
    if stratified and reference == "rotation":
        raise ValueError('Rotations mix all rows, so blocks needs reference="permutation".')
