"""Which of PIC's options go together. Each part declares what it supports; the rest is refused."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpic.core.families.model import Model
from jaxpic.core.options import as_key, check_choice, check_flag
from jaxpic.core.paths.forward import Forward
from jaxpic.core.paths.lars import LARS
from jaxpic.core.pic.rule import Draws
from jaxpic.core.references import REFERENCES


def check_options(model: Model, options: Mapping[str, Any]) -> tuple[Forward, Draws]:
    """The path and the draws that `pic`'s options name. What a part does not support is refused."""
    adjust, reference, path = options["adjust"], options["reference"], options["path"]
    check_choice("adjust", adjust, ["paired", "calibrated"])
    check_choice("reference", reference, REFERENCES)
    check_choice("path", path, ["forward", "lars"])
    check_choice("statistic", options["statistic"], ["deviance", "score"])
    check_flag("exhaustive", options["exhaustive"])
    references = tuple(kind(as_key(options["key"])) for kind in REFERENCES[reference])
    permutes, flips = (
        [getattr(r, name) for r in references] for name in ("permutes_rows", "keeps_rows")
    )
    if not model.least_squares and not all(map(max, permutes, flips)):
        raise ValueError(
            f'reference="{reference}" exists for family="gaussian" only. Leave it out.'
        )
    if not model.least_squares and adjust != "paired" and not any(flips):
        raise ValueError(
            'With permutations, adjust="calibrated" exists for family="gaussian" only. Leave it '
            'out, or pass reference="robust".'
        )
    if options["blocks"] is not None and not any(permutes) and model.takes != "survival":
        raise ValueError(
            f"A {references[0].name} takes no account of blocks, so blocks needs "
            'reference="permutation" or reference="robust". Or keep their label as a factor.'
        )
    if options["clusters"] is not None and not any(flips):
        raise ValueError(
            f'A {references[0].name} breaks clusters up, so clusters needs reference="robust" or '
            'reference="flip".'
        )
    if path == "lars" and not (model.least_squares and adjust == "paired" and all(permutes)):
        raise ValueError('path="lars" takes no family, adjust or reference. Leave them out.')
    by_score = options["statistic"] == "score" and not model.least_squares
    order = LARS(model) if path == "lars" else Forward(model, by_score)
    return order, Draws(references, np.bool_(adjust == "calibrated"))


def check_terms(path: Forward, single_columns: bool) -> None:
    if not (path.scores_drops or single_columns):
        raise ValueError(
            'path="lars" takes single columns only. Keep the factors and groups, pass their '
            'dummies as columns of their own, or use path="forward".'
        )
