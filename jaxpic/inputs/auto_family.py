"""The choice of a family from the values of y, for `family="auto"`."""

import numpy as np

from jaxpic.inputs.arrays import count
from jaxpic.inputs.columns import encode, is_missing
from jaxpic.inputs.disguises import refuse_disguised
from jaxpic.inputs.response import read_response
from jaxpic.inputs.types import Vector


def choose_family(y: Vector) -> tuple[str, str]:
    """The family for "auto", and a note that says what it is about y that decides it."""
    family, reason = _family_and_reason(y)
    return family, f"y holds {reason}, so the family is {family}."


def _family_and_reason(y: Vector) -> tuple[str, str]:
    if y is None or isinstance(y, str):
        return "gaussian", ""  # The inputs' own check says what is wrong.
    column = read_response(y)
    if column.values.dtype != object:
        present = column.values[~is_missing(column.values)]
        has_two = len(np.unique(present)) == 2
        return ("binomial", "two distinct values") if has_two else ("gaussian", "numbers")
    codes, labels = encode(column)
    if len(labels) <= 2:
        return "binomial", "two labels"
    if column.declared is None:
        refuse_disguised("y", codes, labels, "Convert it to numbers.")
    return "multinomial", count(len(labels), "label")
