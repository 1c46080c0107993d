"""Looks past a failed step, for effects that hide each other.

With many effects of one size and few rows, each is noise to the rest, so an early step fails. The
path therefore goes on for some steps, and then deletes its weakest terms again. Of the models on
that way it proposes the one whose gain most exceeds the sum of its steps' thresholds.

The j-th further term's threshold is the score that noise would reach j alpha / 2 times on average.
A proposal is then pruned like any model, so each of its terms must beat the fakes given the others.
That alone would not keep the level, since false terms flatter each other by taking up variance. The
sum of thresholds guards against this. What it leaves is not proved, but measured by simulation.
"""

import numpy as np

from jaxpic.core.families.model import FitStatus
from jaxpic.methods.discover.forward import forward_steps
from jaxpic.methods.discover.models import Models
from jaxpic.methods.discover.pvalues import Noise
from jaxpic.problem.backends.base import Candidates, Terms
from jaxpic.problem.backends.fit import Fit

_MOST_STEPS = 15
_MOST_DEFICIT = 2.0  # In thresholds. A path that falls this far behind its best is given up.
STRIDE = 5  # Steps for each pass over X.


def look_past(models: Models, terms: Terms, noise: Noise, alpha: float, limit: float) -> Terms:
    """A model of up to `limit` terms that is better than `terms`, or else those."""
    back_end = models.back_end
    n_steps = min(_MOST_STEPS, models.fit(terms).df // 4)
    thresholds = [noise.threshold(alpha * j / 2) for j in range(1, n_steps + 1)]
    needed = np.cumsum([0, *thresholds])
    gains = {terms: 0.0}  # of each model over `terms`, as a chi-square statistic

    def surplus(model: Terms) -> float:
        return gains[model] - needed[len(model) - len(terms)]

    model = terms
    for step in forward_steps(models, terms, len(terms) + n_steps, STRIDE):
        gains[model | {step.term}] = gains[model] + step.chi_square
        model |= {step.term}
        is_hopeless = surplus(model) < max(map(surplus, gains)) - _MOST_DEFICIT * thresholds[0]
        if is_hopeless or models.fit(model).status != FitStatus.CONVERGED:
            break
    while len(model) > len(terms) + 2:
        weakest = weakest_term(models.fit(model), back_end.candidates, model)
        rest = models.fit(model - {weakest})
        loss = float(rest.chi_square(back_end.share(rest, weakest)))
        gains.setdefault(model - {weakest}, gains[model] - loss)
        model -= {weakest}
    # One term more is a single step, which has had its exact test.
    larger = [each for each in gains if len(terms) + 1 < len(each) <= limit]
    return max([terms, *larger], key=surplus)


def weakest_term(fit: Fit, candidates: Candidates, terms: Terms) -> int:
    """The one of its `terms` that the working model would miss least."""
    return sorted(terms)[int(np.argmin(own_shares(fit, candidates, terms)))]


def own_shares(fit: Fit, candidates: Candidates, terms: Terms) -> np.ndarray:
    """About what each of the sorted `terms` explains given the others. It needs no further fit."""
    losses, ranks = fit.losses([candidates.columns([term]) for term in sorted(terms)])
    return fit.left.shares(np.minimum(losses, 0.5 * fit.rss), ranks)
