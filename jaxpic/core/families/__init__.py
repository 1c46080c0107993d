"""How good is this fit? A new family is one file here and one line in `FAMILIES`."""

from pkgutil import resolve_name
from typing import Any

from jaxpic.core.families import glm, loss
from jaxpic.core.families.model import Model
from jaxpic.core.options import suggestion


def _load(name: str) -> Model:
    """A model of this folder, from its "module:Class"."""
    return resolve_name(f"{__name__}.{name}")()


FAMILIES: dict[str, Model] = {
    "gaussian": _load("gaussian:Gaussian"),
    "binomial": glm.GLM(glm.LOGIT),
    "probit": glm.GLM(glm.PROBIT),
    "cloglog": glm.GLM(glm.CLOGLOG),
    "poisson": glm.GLM(glm.POISSON),
    "gamma": glm.GLM(glm.GAMMA),
    "negative_binomial": _load("negative_binomial:NegativeBinomial"),
    "multinomial": _load("classes:Multinomial"),
    "ordinal": _load("classes:Ordinal"),
    "cox": _load("cox:Cox"),
}
_REMEDIES = {
    "survival": "Did you mean 'cox'?",
    "logistic": "Did you mean 'binomial'?",
    "logit": "Did you mean 'binomial'?",
}


def as_model(family: Any, weighted: bool = False, has_offset: bool = False) -> Model:
    """The model for the option `family`."""
    model: Model
    if isinstance(family, loss.Loss):
        model = (loss.ConvexLoss if family.solver == "newton" else loss.LossModel)(family)
    elif isinstance(family, glm.Family):
        model = glm.GLM(family)
    elif isinstance(family, str) and family in FAMILIES:
        model = FAMILIES[family]
    else:
        hint = suggestion(family, FAMILIES)
        hint = f" {_REMEDIES[str(family)]}" if str(family) in _REMEDIES else hint
        raise ValueError(
            f"family must be one of {', '.join(map(repr, FAMILIES))}, a jaxpic.Family or a "
            f"jaxpic.Loss, not {family!r}."
            + (" Wrap the function in jaxpic.Loss." if callable(family) else hint)
        )
    if weighted and not model.takes_weights:
        raise ValueError(f"The {model.name} family takes no weights. Leave them out.")
    if has_offset and model.predictor_shape:
        raise ValueError(
            f"The {model.name} family has a linear predictor for each class, so it takes no "
            "offset. Keep that column in the model instead."
        )
    return model
