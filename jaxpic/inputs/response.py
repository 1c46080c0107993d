"""The response with its weights and offset, as the family needs them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpic.core.families import BINOMIALS
from jaxpic.core.likelihood import Likelihood
from jaxpic.core.loss import Minimiser
from jaxpic.core.model import Model
from jaxpic.inputs.arrays import as_array, as_numbers, as_vector, count, is_numeric, require_finite

_RANGES = {"poisson": "0 or more", "negative": "0 or more", "gamma": "above 0"}


@dataclass(frozen=True)
class Outcome:
    """What a result remembers of the response."""

    family: str  # "gaussian", "loss", or a Family's name
    link: str
    classes: tuple[Any, ...] | None  # of a binomial y with two labels; the second is the event
    has_offset: bool
    has_weights: bool


@dataclass(frozen=True)
class Observed:
    y: np.ndarray
    weights: np.ndarray | None
    offset: np.ndarray | None
    outcome: Outcome


def read_response(model: Model, n: int, y: Any, weights: Any, offset: Any) -> Observed:
    weights, offset = numeric_vector("weights", weights, n), numeric_vector("offset", offset, n)
    if weights is not None:
        for row in np.flatnonzero(weights <= 0)[:1]:
            raise ValueError(f"weights must be positive, but row {row} has {weights[row]:g}.")
    y, classes = as_array("y", y), None
    if not (isinstance(model, Minimiser) and y.ndim == 2 and len(y) == n):
        y = as_vector("y", y, n)
    if isinstance(model, Likelihood) and model.family in BINOMIALS.values():
        y, classes = _events(y, weights is not None)
    else:
        y = as_numbers("y", y, 'For two classes, pass family="binomial".')
    require_finite("y", y)
    family, link = "loss" if isinstance(model, Minimiser) else "gaussian", "identity"
    if isinstance(model, Likelihood):
        family, link = model.family.name, model.family.link
    outcome = Outcome(family, link, classes, offset is not None, weights is not None)
    return Observed(y if y.dtype == np.float32 else y.astype(float), weights, offset, outcome)


def numeric_vector(name: str, value: Any, n: int) -> np.ndarray | None:
    if value is None:
        return None
    vector = as_numbers(name, as_vector(name, value, n)).astype(float)
    require_finite(name, vector)
    return vector


def out_of_range_error(observed: Observed, in_range: np.ndarray) -> ValueError:
    family, row = observed.outcome.family, int(np.argmin(in_range))
    if family == "loss":
        return ValueError(
            "The loss or its gradient is not finite where the fit starts, at a linear predictor "
            "of zero plus any offset. Check the function and y."
        )
    allowed = _RANGES.get(family.split(" ")[0], "values at which its deviance is finite")
    large = (
        " Or the offset is too large: it is on the scale of the link." * observed.outcome.has_offset
    )
    return ValueError(
        f"y is {observed.y[row]:g} in row {row}, and the {family} family takes {allowed}. "
        f"Correct it, or choose another family.{large}"
    )


def _events(y: np.ndarray, weighted: bool) -> tuple[np.ndarray, tuple[Any, ...] | None]:
    """A binomial response as the share of events, and its two labels if it has labels."""
    if is_numeric(y.dtype) or not any(isinstance(label, str | bytes) for label in y):
        y = as_numbers("y", y)
        require_finite("y", y)
        if y.min() >= 0 and y.max() <= 1 and not np.isin(y, (0, 1)).all():
            if weighted:
                return y, None
            row = np.argmin(np.isin(y, (0, 1)))
            raise ValueError(
                f"y is {y[row]:g} in row {row}, a proportion. Pass the trials as weights."
            )
    else:
        require_finite("y", np.array([np.nan if v is None or v != v else 0 for v in y]))
        y = y.astype(str)
    classes, codes, counts = np.unique(y, return_inverse=True, return_counts=True)
    if len(classes) > 2:
        outside = np.flatnonzero((y < 0) | (y > 1)) if is_numeric(y.dtype) else np.zeros(0, int)
        row = outside[0] if len(outside) else np.argmax(codes == np.argmin(counts))
        raise ValueError(
            f"y has {count(len(classes), 'distinct value')}, such as {y[row].item()!r} in row "
            f"{row}. The binomial family takes two labels, or proportions with weights."
        )
    if len(classes) == 1:
        raise constant_error(classes[0].item())
    return codes, tuple(classes.tolist())


def constant_error(value: Any) -> ValueError:
    return ValueError(
        f"y is constant ({value!r} in every row), so there is nothing to explain. "
        "Check that it is the right column."
    )
