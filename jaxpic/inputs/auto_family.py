"""The choice of a family from the values of y, for `family="auto"`."""

import numpy as np

from jaxpic.inputs.arrays import count
from jaxpic.inputs.columns import Column, encode
from jaxpic.inputs.disguises import refuse_disguised
from jaxpic.inputs.response import read_present
from jaxpic.inputs.types import Vector


def choose_family(y: Vector) -> tuple[str, str]:
    """The family for "auto", and a note that says what it is about y that decides it."""
    family, reason = _family_and_reason(y)
    return family, f"y holds {reason}, so the family is {family}."


def _family_and_reason(y: Vector) -> tuple[str, str]:
    if y is None or isinstance(y, str):
        return "gaussian", ""  # The inputs' own check says what is wrong.
    values = read_present(y)
    if values.dtype != object:
        two = len(np.unique(values)) == 2
        return ("binomial", "two distinct values") if two else ("gaussian", "numbers")
    codes, labels = encode(Column(values))
    if len(labels) > 2:
        refuse_disguised("y", codes, labels, "Convert it to numbers.")
        return "multinomial", count(len(labels), "label")
    return "binomial", "two labels"
