"""One answer from several splits (Meinshausen, Meier and Bühlmann 2009).

In each of B splits, a coefficient's p-value is multiplied by the number of coefficients that the
split chose, and is one if it is not among them. Let k be the smallest majority of B. The k-th
smallest of those values, times B / k, is a p-value however the splits depend on each other. An
interval holds the values that this test does not reject (Dezeure et al. 2015).

The p-values of a kept column or a confounder are not multiplied by that number.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from jaxpic.results.infer import Aggregate, InferSelection


def majority(n_splits: int) -> int:
    return n_splits // 2 + 1


def aggregate(whole: InferSelection, splits: Sequence[InferSelection]) -> InferSelection:
    """The fit to the `whole` of the rows, with the p-values and the intervals of the `splits`."""
    context = whole._context
    place = {context.design_name(j): i for i, j in enumerate(whole._fit.columns)}
    is_reported = whole._is_chosen
    k = majority(len(splits))
    shape = len(splits), *whole._errors.shape
    pvalues, errors, df = np.full((3, *shape), np.nan)
    lower = np.full(shape, -np.inf)
    upper = np.full(shape, np.inf)
    for b, split in enumerate(splits):
        is_chosen = split._is_chosen
        factors = np.where(is_chosen, is_chosen.sum() * shape[2], 1)[:, None] * len(splits) / k
        margins = split._errors * -special.stdtrit(
            split._df[:, None], (1 - split.level) / 2 / factors
        )
        adjusted = factors * split._pvalues()
        for own, j in enumerate(split._fit.columns):
            i = place.get(split._context.design_name(j))
            if i is not None and (is_chosen[own] or not is_reported[i]):
                pvalues[b, i] = adjusted[own]
                errors[b, i] = split._errors[own]
                df[b, i] = split._df[own]
                lower[b, i] = np.fmax(split._estimates[own] - margins[own], -np.inf)
                upper[b, i] = np.fmin(split._estimates[own] + margins[own], np.inf)
    lacks = (np.isfinite(errors).sum(axis=0) < k) | np.isnan(whole._errors)
    # To widen an interval until it holds the estimate keeps it valid.
    limits = [
        np.minimum(np.sort(lower, axis=0)[-k], whole._estimates),
        np.maximum(np.sort(upper, axis=0)[k - 1], whole._estimates),
    ]
    chosen = np.concatenate([split.selected for split in splits])
    return replace(
        whole,
        _errors=np.where(lacks, np.nan, _median(errors)),
        _df=_median(df)[:, 0],
        _correlations=None,
        _aggregate=Aggregate(
            n_splits=len(splits),
            counts=np.bincount(chosen, minlength=context.schema.n_columns),
            limits=np.where(lacks, np.nan, limits),
            pvalues=np.where(lacks, np.nan, np.minimum(np.sort(pvalues, axis=0)[k - 1], 1)),
        ),
    )


def _median(values: np.ndarray) -> np.ndarray:
    """Over the first axis, of the values that are not NaN."""
    return np.ma.median(np.ma.masked_invalid(values), axis=0).filled(np.nan)
