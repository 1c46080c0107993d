"""From a fit on standardised columns to the equation that a user reads."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from jaxpic.core.design.qr import QRFactor
from jaxpic.core.families.model import Model, Response
from jaxpic.core.paths.coefficients import user_units
from jaxpic.core.paths.stepper import StepRecord
from jaxpic.inputs.checked import Inputs
from jaxpic.problem.running.stream import Blocks
from jaxpic.problem.survival import log_baseline
from jaxpic.results.records import Equation, as_tuples


def in_user_units(
    qr: QRFactor,
    records: Sequence[StepRecord],
    null_deviance: float,
    response: Response,
    blocks: Blocks,
) -> list[Equation]:
    """The model of each record, which lies on the first slots of `qr`, with its scaling undone."""
    inverse_r = np.asarray(qr.inverse_r)
    slot_columns = np.asarray(qr.columns)
    response = jax.device_get(response)
    scale = float(response.scale)
    equations = []
    for record in records:
        rank = int(record.rank)
        used = slot_columns[:rank]  # The first slot is the intercept's.
        coef = np.asarray(record.coef)[:rank].T @ inverse_r[:rank, :rank]
        intercept, slopes = user_units(coef, blocks.centre[used], blocks.scale[used], response)
        deviance = float(record.deviance)
        equation = Equation(
            columns=tuple(used[1:].tolist()),
            slopes=as_tuples(slopes.T[1:]),
            intercept=as_tuples(intercept),
            deviance=deviance * scale * scale,
            explained=1 - deviance / null_deviance if null_deviance else 0.0,
            status=int(record.status),
            nuisance=() if record.nuisance is None else as_tuples(record.nuisance),
        )
        equations.append(equation)
    return equations


def in_family_form(model: Model, inputs: Inputs, equation: Equation) -> Equation:
    """The `equation` with the parameters that its family reports, such as Cox's baseline hazard."""
    intercept, slopes, nuisance = model.reported(
        np,
        np.asarray(equation.intercept),
        np.reshape(equation.slopes, (-1, *model.predictor_shape)),
        np.array(equation.nuisance),
    )
    if model.takes == "survival":
        observed = inputs.observed
        eta = slopes @ inputs.design.read(np.array(equation.columns, int))
        if observed.offset is not None:
            eta = eta + observed.offset
        weights = np.ones(len(eta)) if observed.weights is None else observed.weights
        nuisance = log_baseline(observed.y, weights, eta)
    return replace(
        equation,
        intercept=as_tuples(intercept),
        slopes=as_tuples(slopes),
        nuisance=as_tuples(nuisance),
    )
