"""Ridge regression, tuned in closed form. `core/ridge.py` has the formula of the fit.

With residuals e and leverages h, the leave-one-out error is the mean of (e_i / (1 - h_i))^2. GCV
(Golub, Heath and Wahba 1979) puts the mean leverage in place of each h_i.
"""

from typing import Any

import jax
import numpy as np

from jaxpic.core.kernels import kernel
from jaxpic.core.options import check_choice
from jaxpic.core.ridge import ridge_fits
from jaxpic.methods.linear import LinearForm
from jaxpic.methods.penalised import Errors, PenaltyOptions, penalised_selection
from jaxpic.methods.problem import one_call, prepare
from jaxpic.results.penalised import PenalisedSelection

_fits = kernel()(ridge_fits)


@one_call
def ridge(
    X: Any,
    y: Any,
    *,
    penalty: Any = None,
    criterion: str = "loo",
    one_se: bool = False,
    refit: bool = False,
    keep: Any = None,
    covariates: Any = None,
    weights: Any = None,
    missing: str = "raise",
) -> PenalisedSelection:
    """Minimise RSS / 2n + penalty |b|^2 / 2 over the slopes b of standardised columns.

    It shrinks, and leaves nothing out. One decomposition serves all penalties, which by default are
    100 from 1e4 to 1e-6. They are compared by the `criterion` "loo", leave-one-out
    cross-validation, or "gcv". The result's `df` is the effective degrees of freedom. The other
    options are those of `jaxpic.lasso`.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> round(jaxpic.ridge(X, y, penalty=1).df, 1)
    3.9
    """
    check_choice("criterion", criterion, ["loo", "gcv"])
    options = PenaltyOptions(penalty, one_se, refit)
    linear = LinearForm(prepare(locals()))
    penalties = options.grid(1e4, 1e-10, 100)
    residual = linear.residual
    fits = _fits(*jax.device_put((linear.X, residual, penalties)))
    coefs, shares, directions = map(np.asarray, fits)
    errors, dfs = None, shares.sum(axis=1)
    if not options.is_fixed:
        unpenalised = linear.weights / linear.weights.sum() + np.sum(linear.basis**2, axis=0)
        leverages = unpenalised + shares @ directions**2
        if criterion == "gcv":
            leverages = leverages.mean(axis=1, keepdims=True)
        left = residual - (shares * (directions @ residual)) @ directions
        # A row that a kept column alone fits tells nothing about the penalty.
        left = np.where(leverages < 1 - 1e-13, left / np.maximum(1 - leverages, 1e-13), 0)
        squares = linear.n * left**2
        name = "leave-one-out CV" if criterion == "loo" else "GCV"
        errors = Errors(name, squares.mean(axis=1), squares.std(axis=1, ddof=1) / np.sqrt(linear.n))
    return penalised_selection(
        linear, "Ridge", options, penalties, coefs, errors, np.ones(len(dfs), bool), dfs
    )
