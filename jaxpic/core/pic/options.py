"""Which of PIC's options go together. Each part declares what it supports; the rest is refused."""

from dataclasses import dataclass

import numpy as np
from jax import Array

from jaxpic.core.families.model import Model
from jaxpic.core.options import check_choice, check_flag
from jaxpic.core.paths.forward import Forward
from jaxpic.core.paths.lars import LARS
from jaxpic.core.pic.rule import Draws
from jaxpic.core.references import DRAWS, REFERENCES


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """The options that say how fakes are made and scored. `jaxpic.pic` explains each."""

    adjust: str = "paired"
    reference: str = "permutation"
    draws: str = "independent"
    statistic: str = "deviance"
    path: str = "forward"
    exhaustive: bool = False
    has_blocks: bool = False
    has_clusters: bool = False


def check_scheme(model: Model, scheme: Scheme, key: Array) -> tuple[Forward, Draws]:
    """The path and the draws that a `scheme` names. What a part does not support is refused."""
    check_choice("adjust", scheme.adjust, ["paired", "calibrated"])
    check_choice("reference", scheme.reference, REFERENCES)
    check_choice("path", scheme.path, ["forward", "lars"])
    check_choice("statistic", scheme.statistic, ["deviance", "score"])
    check_flag("exhaustive", scheme.exhaustive)
    check_choice("draws", scheme.draws, DRAWS)
    if scheme.reference not in DRAWS[scheme.draws]:
        raise ValueError(
            f'draws="{scheme.draws}" exists for permutations and sign flips, and not for '
            f'reference="{scheme.reference}". Leave one of the two out.'
        )
    kinds = DRAWS[scheme.draws][scheme.reference]
    is_paired = scheme.adjust == "paired"
    keeps_rows = any(kind.keeps_rows for kind in kinds)
    permutes_rows = [kind.permutes_rows for kind in kinds]
    if not model.least_squares and not all(k.permutes_rows or k.keeps_rows for k in kinds):
        raise ValueError(
            f'reference="{scheme.reference}" exists for family="gaussian" only. Leave it out.'
        )
    if not model.least_squares and not is_paired and not keeps_rows:
        raise ValueError(
            'With permutations, adjust="calibrated" exists for family="gaussian" only. Leave it '
            'out, or pass reference="robust".'
        )
    if scheme.has_blocks and not any(permutes_rows) and model.takes != "survival":
        raise ValueError(
            f"A {kinds[0].name} takes no account of blocks, so blocks needs "
            'reference="permutation" or reference="robust". Or keep their label as a factor.'
        )
    if scheme.has_clusters and not keeps_rows:
        raise ValueError(
            f'A {kinds[0].name} breaks clusters up, so clusters needs reference="robust" or '
            'reference="flip".'
        )
    if scheme.path == "lars" and not (model.least_squares and is_paired and all(permutes_rows)):
        raise ValueError('path="lars" takes no family, adjust or reference. Leave them out.')
    by_score = scheme.statistic == "score" and not model.least_squares
    path = LARS(model) if scheme.path == "lars" else Forward(model, by_score)
    return path, Draws(tuple(kind(key) for kind in kinds), np.bool_(not is_paired))


def check_terms(path: Forward, single_columns: bool) -> None:
    if not (path.scores_drops or single_columns):
        raise ValueError(
            'path="lars" takes single columns only. Keep the factors and groups, pass their '
            'dummies as columns of their own, or use path="forward".'
        )
