"""The result of a screen that tests design columns one by one."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxpic.inputs.checked import Inputs
from jaxpic.methods.linear import Linear, Unusable
from jaxpic.methods.subsets.conclusion import conclude_subset
from jaxpic.results.subset import Course, SubsetSelection


def conclude_survivors(
    inputs: Inputs,
    columns: Sequence[int] | np.ndarray,
    method: str,
    course: Course,
    unusable: Unusable,
    limit: str | None = None,
    suspects: ArrayLike = (),
) -> SubsetSelection:
    """A factor is selected if any of its dummies is among the design `columns`."""
    schema = inputs.design.schema
    linear = Linear(inputs, schema.design_columns(np.unique(schema.owners[columns])))
    codes = range(len(linear.members))
    return conclude_subset(
        linear, codes, method, course, limit=limit, unusable=unusable, suspects=suspects
    )
