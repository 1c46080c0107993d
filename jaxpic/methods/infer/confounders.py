"""Double selection (Belloni, Chernozhukov and Hansen 2014).

A column that predicts a treatment well adds little to the fit of y beside that treatment. So a
selection on y misses it, and the treatment takes its effect. The remedy is a second selection, of
the columns that predict the treatment. It never sees y, and so may use all the rows.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxpic.inputs.arrays import listing
from jaxpic.inputs.checked import Inputs
from jaxpic.inputs.types import Key
from jaxpic.methods.discover.function import discover
from jaxpic.methods.infer.choice import Choice
from jaxpic.methods.infer.split import table_of_rows
from jaxpic.problem.mixed.spectrum import Spectrum
from jaxpic.problem.running.progress import track

_MOST_LEVELS = 5  # A factor with more is a label, such as a site, and no treatment.
# A needless column costs little, and a missed one biases the treatment as far as the two correlate.
# So one that is not sure counts too, at this false discovery rate, if that correlation is notable.
_FALSE_SHARE = 0.2
_NOTABLE = 0.1


class Confounders(NamedTuple):
    choice: Choice  # with the clearest columns first
    are_all: bool  # whether no search ended at its limit
    notes: tuple[str, ...]


def find_confounders(
    inputs: Inputs, spectrum: Spectrum | None, key: Key, most: int, shapes: dict[str, Any]
) -> Confounders:
    """Up to `most` terms for each treatment. A factor's dummies are predicted one by one.

    `shapes` has any of the options `curves` and `interactions`.
    """
    design = inputs.design
    schema = design.schema
    observed = inputs.observed
    treatments = [j for j in inputs.treatments if len(schema.levels.get(j, ())) <= _MOST_LEVELS]
    targets = schema.design_columns(treatments) if len(inputs.keep) < schema.n_columns else []
    pvalues: dict[int, float] = {}
    are_all = True
    shaped = Choice(())
    determined: set[int] = set()
    notes = []
    for target in track(targets, "kept columns predicted", len(targets)):
        (values,) = design.read(np.array([target])).astype(float)
        owner = int(schema.owners[target])
        if np.ptp(values) == 0 or owner in determined:
            continue
        found = discover(
            table_of_rows(design, design.rows, blank=owner),
            (values - values.min()) / np.ptp(values),
            key=key,
            fdr=_FALSE_SHARE,
            family="gaussian",
            keep=np.isin(np.arange(schema.n_columns), inputs.keep),
            groups=inputs.terms.codes,
            weights=observed.weights,
            blocks=observed.strata,
            clusters=observed.clusters,
            kinship=spectrum and spectrum.among(np.ones(len(values), bool)),
            missing="mean" if design.impute else "raise",
            max_steps=most,
            progress=False,
            **shapes,
        )
        if found.stop_reason == "exact_fit" and found.size:
            # To adjust for them would leave nothing of the treatment, as for a site's country.
            notes.append(
                f"{schema.name(owner)} is determined by {listing(found.names)}, so the data cannot "
                "tell their effects apart. Its interval does not adjust for them."
            )
            determined.add(owner)
            continue
        are_all &= found.stop_reason != "max_steps"
        for member, signal in zip(found._members, found._signals, strict=True):
            z = -special.ndtri(0.5 * 10 ** -found._evidence[member.columns[0]])
            if signal.sure or z > _NOTABLE * len(values) ** 0.5:
                pvalues |= {j: min(signal.pvalue, pvalues.get(j, 1)) for j in member.columns}
        shaped = shaped.joined(Choice.of(found))
    columns = [j for j in sorted(pvalues, key=pvalues.__getitem__) if j not in inputs.keep]
    return Confounders(shaped.of_only(columns, inputs.keep), are_all, tuple(notes))
