"""`jaxpic.bayes`: its options, and the way from the chains' estimates to a result."""

from dataclasses import replace

import numpy as np

from jaxpic.core.options import (
    as_generator,
    as_key,
    check_choice,
    check_count,
    check_flag,
    check_limit,
    check_positive,
)
from jaxpic.inputs.arrays import count, listing
from jaxpic.inputs.types import ArrayLike, ColumnChoice, Key, ResponseLike, TableLike, Vector
from jaxpic.methods.bayes.chains import Chains, Estimates
from jaxpic.methods.bayes.posterior import PRIORS, Posterior
from jaxpic.methods.subsets.selection import subset_selection
from jaxpic.problem.attempts import with_enough_precision
from jaxpic.problem.call import one_call
from jaxpic.problem.forms.linear import LinearForm
from jaxpic.problem.options import DataOptions
from jaxpic.problem.precision import Precision
from jaxpic.problem.prepared import Problem, prepare
from jaxpic.results.bayes import BayesSelection, Candidate, Sampling
from jaxpic.results.records import Context, Equation
from jaxpic.results.subsets import Course

_SAMPLERS = {"mc3": "MC3", "gibbs": "Gibbs sampling"}
_MOST_SPREAD = 0.1  # Chains disagree if an inclusion probability has a larger standard deviation.
_MOST_HELD_BACK = 0.05


@one_call
def bayes(
    X: TableLike,
    y: ResponseLike,
    *,
    key: Key = 0,
    sampler: str = "mc3",
    g: float | None = None,
    prior: str = "beta_binomial",
    prior_size: float | None = None,
    max_size: int | None = None,
    n_chains: int = 16,
    n_steps: int | None = None,
    swaps: bool = True,
    keep: ColumnChoice | None = None,
    covariates: TableLike | None = None,
    groups: ArrayLike | None = None,
    weights: Vector | None = None,
    missing: str = "raise",
    progress: bool | str = "auto",
) -> BayesSelection:
    """The posterior probability that each column is in a linear model, under Zellner's g-prior.

    The intercept, the kept columns and log(sigma) have flat priors, and leave d degrees of freedom.
    The slopes of a model's k other columns have the prior N(0, g sigma^2 (X'X)^-1). If the model
    explains a share R^2 of what the kept columns leave, then

        P(model | y)  is in proportion to  P(model) (1 + g)^((d - k)/2) / (1 + g (1 - R^2))^(d/2).

    Markov chains sample from this. The median model holds the terms with a probability above one
    half. It warns if the chains disagree.

    Args:
        sampler: "mc3" (Madigan and York 1995) proposes to add or delete a random term. "gibbs"
            (the conjugate form of George and McCulloch 1997, with a point mass as the spike and the
            slopes integrated out) draws a random term's indicator given the others.
        g: The variance of the slopes' prior, over that of their estimates. By default it is the
            number of rows. A larger g shrinks less, and asks more of a term before it enters.
        prior: On models. With "binomial", each term is in with one probability w. With
            "beta_binomial", w has a Beta(1, b) prior, so that the data decide how sparse to be.
        prior_size: The prior mean of the number of terms, which sets w or b. By default it is half
            the terms, but at most 10, and at most n / 20 if n rows are too few for the full model.
        max_size: Models with more terms have no prior probability. By default there is no limit,
            unless the rows are too few for the full model: then k is at most d / 2, and the call
            warns if that matters.
        n_chains: They start from different models, and run side by side.
        n_steps: The moves of each chain, of which the first quarter is discarded. Rejected
            proposals do not count. By default the run doubles until every inclusion probability
            has a standard error of at most 0.003, up to a limit that falls with the columns.
        swaps: Whether the chains also replace one term by another, which they need to pass
            between highly correlated columns. The posterior is the same either way.

    The other options are those of `jaxpic.pic`.

    Returns:
        The median model, with `selected`, `coef` and `predict`. It also has each column's
        `inclusion` probability, the best `models`, and `predict_averaged`, which averages over all
        models.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> result = jaxpic.bayes(X, y)
    >>> [name for name, chance in zip(names, result.inclusion) if chance > 0.9]
    ['sex', 'bmi', 'bp', 's5']
    """
    check_choice("sampler", sampler, _SAMPLERS)
    check_choice("prior", prior, PRIORS)
    g = None if g is None else check_positive("g", g)
    prior_size = None if prior_size is None else check_positive("prior_size", prior_size)
    limit = check_limit("max_size", max_size)
    swaps = check_flag("swaps", swaps)
    n_chains = check_count("n_chains", n_chains, 2)
    n_steps = None if n_steps is None else check_count("n_steps", n_steps, 8)
    key = as_key(key)
    data = DataOptions(
        keep=keep, covariates=covariates, groups=groups, weights=weights, missing=missing
    )

    def attempt(problem: Problem) -> BayesSelection | Precision:
        posterior = Posterior(LinearForm(problem), g, prior, prior_size, limit)
        if posterior.is_trivial:
            estimates = _base_model_only(posterior, n_chains)
        else:
            chains = Chains(posterior, sampler == "gibbs", swaps, n_chains, as_generator(key))
            estimates = chains.run(n_steps)
        return _result(posterior, estimates, _SAMPLERS[sampler])

    return with_enough_precision(prepare(X, y, data), attempt)


def _base_model_only(posterior: Posterior, n_chains: int) -> Estimates:
    """The estimates where there is nothing to sample."""
    return Estimates(
        inclusion=np.zeros((n_chains, len(posterior.codes))),
        slopes=np.zeros(len(posterior.positions)),
        models=[np.zeros(0, int)],
        probabilities=np.ones(1),
        held_back=0.0,
        n_steps=0,
    )


def _result(posterior: Posterior, estimates: Estimates, method: str) -> BayesSelection | Precision:
    audit = posterior.audit(estimates.models[0])
    if audit.finer:
        return audit.finer
    linear = posterior.linear
    codes = posterior.codes
    own = estimates.inclusion
    inclusion = own.mean(axis=0)
    terms = [linear.term(code) for code in codes]
    errors = estimates.errors
    candidates = [
        Candidate(
            name=name,
            columns=columns,
            df=int(posterior.widths[i]),
            inclusion=float(inclusion[i]),
            error=float(errors[i]),
            lowest=float(own[:, i].min()),
            highest=float(own[:, i].max()),
        )
        for i, (name, columns) in enumerate(terms)
    ]
    # Rounded, so that the terms which are all but certain stay in the order of X.
    order = np.lexsort([codes, -inclusion.round(6), inclusion <= 0.5])
    disagreement = _disagreement(candidates, estimates)
    doubts = (*audit.notes, *disagreement)
    limit = None
    if posterior.max_size == 0 or estimates.held_back > _MOST_HELD_BACK:
        if posterior.max_size < np.inf:
            limit = f"max_size={posterior.max_size} rules out larger models that may be as likely."
        else:
            doubts += (
                f"The chains pressed against the limit of {count(posterior.most_rank, 'column')}, "
                "which holds when the rows are too few for the full model. Lower prior_size or "
                "raise g to favour smaller models, or set another limit with max_size.",
            )
    no_course = Course("", "", (), np.zeros(0))
    chosen = np.sort(codes[inclusion > 0.5]).tolist()
    median = subset_selection(linear, chosen, method, no_course, limit=limit, doubts=doubts)
    if isinstance(median, Precision):
        return median

    average = posterior.average(estimates.slopes)
    models = (sorted(j for term in model for j in terms[term][1]) for model in estimates.models)
    advice = [] if doubts else _advice(posterior, estimates, median._fit)
    sampling = Sampling(
        g=posterior.g,
        prior=PRIORS[posterior.prior],
        prior_size=float(posterior.prior_size),
        n_chains=len(own),
        n_steps=estimates.n_steps,
        agreed=not disagreement,
    )
    return BayesSelection(
        _context=_completed(median._context, posterior, average),
        _members=median._members,
        _fit=median._fit,
        _reason=median._reason,
        _method=method,
        _candidates=tuple(candidates[i] for i in order),
        _models=tuple(map(tuple, models)),
        _probabilities=tuple(estimates.probabilities.tolist()),
        _average=average,
        _sampling=sampling,
        _notes=(*median._notes, *advice),
    )


def _disagreement(candidates: list[Candidate], estimates: Estimates) -> tuple[str, ...]:
    spread = estimates.spread
    apart = [candidates[i] for i in np.argsort(-spread, stable=True) if spread[i] > _MOST_SPREAD]
    if not apart:
        return ()
    others = f" They also differ on {listing([term.name for term in apart[1:]], 5)}."
    return (
        f"The chains disagree, so these probabilities are unreliable. After {estimates.n_steps:,} "
        f"steps they give {apart[0].name} from {apart[0].lowest:.2f} to {apart[0].highest:.2f}."
        f"{others * (len(apart) > 1)} Raise n_steps. If that does not help, they are caught in "
        "separate sets of models: join columns that only matter together with groups.",
    )


def _completed(context: Context, posterior: Posterior, average: Equation) -> Context:
    """The median model's `context`, with the terms left out and the means that `average` needs."""
    linear = posterior.linear
    design = posterior.linear.inputs.design
    excluded = context.excluded | {
        design.schema.name(column): reason
        for code, reason in posterior.left_out.items()
        for column in linear.term(code)[1]
    }
    means = dict(context.means)
    used = np.array(average.columns, int)
    if design.impute and len(used):
        means |= zip(used.tolist(), design.means(used).tolist(), strict=True)
    return replace(context, excluded=excluded, means=means)


def _advice(posterior: Posterior, estimates: Estimates, median: Equation) -> list[str]:
    """Notes on two ways in which a correct posterior can give a poor median model."""
    if not estimates.n_steps:
        return []
    linear = posterior.linear
    g = posterior.g
    notes = []
    best = linear.equation(posterior.positions[np.isin(posterior.owners, estimates.models[0])])
    left = np.array([median.deviance, best.deviance]) / linear.base.deviance
    sizes = np.array([len(median.columns), len(best.columns)])
    log_factors = -(sizes * np.log1p(g) + posterior.df * np.log1p(g * left)) / 2
    allowance = np.log(100) + max(sizes[1] - sizes[0], 0) * np.log(len(posterior.codes))
    if log_factors[1] - log_factors[0] > allowance:
        notes.append(
            "The median model fits far worse than the best model, as happens when correlated "
            "columns share one effect and none of them reaches one half. Prefer models[0] or "
            "predict_averaged, or join those columns with groups."
        )
    if g * left[1] < 1 and not linear.is_exact(best):
        enough = 10 ** np.ceil(1 - np.log10(left[1]))
        notes.append(
            f"The best model leaves under 1/g of the variation, and with g = {g:g} the prior then "
            f"hides small effects. To look for them, raise g to about {enough:.0e}."
        )
    return notes
