"""PIC for GLMs: whole warm calls from NumPy input, N = 1,000, five signals."""

from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import optax
import statsmodels.api as sm
from abess import LogisticRegression, PoissonRegression
from scipy.special import expit

import jaxpic
from benchmarks.harness import (
    idle_megabytes,
    in_fresh_process,
    main,
    process_megabytes,
    race,
    seconds,
    show,
    timed,
)
from jaxpic.problem.paths.driver import Driver


def five_signals(
    family: str, n: int, p: int, kind: str = "normal"
) -> tuple[np.ndarray, np.ndarray]:
    """Slopes of 0.6 on standardised columns; 0.3 for counts."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p), dtype=np.float32)
    if kind != "normal":
        X = (
            np.exp(X)
            if kind == "log-normal"
            else rng.binomial(2, rng.uniform(0.05, 0.5, p), (n, p))
        )
        X = ((X - X.mean(axis=0)) / X.std(axis=0)).astype(np.float32)
    signal = X[:, :: p // 5].sum(axis=1)
    if family == "poisson":
        return X, rng.poisson(np.exp(0.3 * signal))
    return X, (rng.random(n) < expit(0.6 * signal)).astype(int)


def counted(X: np.ndarray, y: np.ndarray, family: str) -> tuple[jaxpic.Selection, int, int]:
    """The result, how many permuted pairs it fitted, and how many the literal rule fits."""
    fitted, add = [], Driver.add

    def counting(self, state, record):
        fitted.extend(int(each.maxima.fits.sum()) for each in record.diagnostics or ())
        add(self, state, record)

    with patch.object(Driver, "add", counting):
        result = jaxpic.pic(X, y, family=family)
    pairs = sum((result.stops >= k).sum() * (X.shape[1] - k) for k in range(len(result.order)))
    return result, sum(fitted), pairs


def beside_peers(family: str, discrete: type, abess: type) -> None:
    X, y = five_signals(family, 1000, 1000)
    result, fitted, pairs = counted(X, y, family)
    times = race(
        {"jaxpic": lambda: jaxpic.pic(X, y, family=family), "abess": lambda: abess().fit(X, y)}
    )
    rng = np.random.default_rng(0)
    sizes = rng.choice(len(result.order), 300, p=result.survival[:-1] / result.survival[:-1].sum())
    designs = [
        np.column_stack([np.ones(len(y)), X[:, result.order[:k]], rng.permutation(X[:, j])])
        for j, k in enumerate(sizes)
    ]
    peer = sm.families.Poisson() if family == "poisson" else sm.families.Binomial()
    loops = race(
        {
            "statsmodels GLM": lambda: [sm.GLM(y, design, peer).fit() for design in designs],
            f"statsmodels {discrete.__name__}": lambda: [
                discrete(y, design).fit(disp=0) for design in designs
            ],
        },
        3,
    )
    show(times | {f"{name}, from 300 fits": t / 300 * pairs for name, t in loops.items()})
    print(f"  selects {result.size}; fitted {fitted:,} of {pairs:,} pairs ({fitted / pairs:.3%})")


def logistic() -> None:
    """n = 1,000, p = 1,000"""
    beside_peers("binomial", sm.Logit, LogisticRegression)


def poisson() -> None:
    """n = 1,000, p = 1,000"""
    beside_peers("poisson", sm.Poisson, PoissonRegression)


def footprint(p: int, kind: str) -> list[float]:
    idle = idle_megabytes()
    X, y = five_signals("binomial", 1000, p, kind)
    first, run = timed(counted, X, y, "binomial")
    warm = seconds(lambda: jaxpic.pic(X, y, family="binomial"))
    return [first, warm, run[1] / run[2], process_megabytes("VmHWM") - idle, X.nbytes / 1e6]


def report(p: int, kind: str) -> None:
    first, warm, share, peak, copy = in_fresh_process(__spec__.name, f"footprint{p, kind}")
    print(
        f"  p = {p:,}, {kind}: first call {first:.1f} s, warm {warm:.1f} s, {share:.3%} of "
        f"pairs fitted, {peak:.0f} MB of {2 * copy + 500:.0f} allowed"
    )


def designs() -> None:
    """logistic, n = 1,000; single calls, with peak memory above an idle JAX"""
    report(1000, "normal")
    report(1000, "genotypes")
    report(1000, "log-normal")


def wide() -> None:
    """the same at p = 20,000"""
    report(20_000, "normal")


def first_and_warm(runs: dict[str, Any]) -> None:
    """Each beside the first of the `runs`. All at once would push out their programs."""
    (base, baseline), *others = runs.items()
    print(f"  {base:<20}first call {seconds(baseline):5.1f} s")
    for name, run in others:
        first = seconds(run)
        theirs, ours = race({base: baseline, name: run}, 3).values()
        shown = f"warm {ours:6.2f} s, {ours / theirs:5.1f} x {base}'s {theirs:.2f} s"
        print(f"  {name:<20}first call {first:5.1f} s, {shown}", flush=True)


def unbounded() -> None:
    """exact drops without a bound from matrix products, n = 500, p = 20"""
    X, y = five_signals("binomial", 500, 20)
    loss = jaxpic.Loss(lambda eta, y: optax.sigmoid_binary_cross_entropy(eta, y).sum())
    runs = {name: partial(jaxpic.pic, X, y, family=name) for name in ("binomial", "probit")}
    runs["logistic Loss"] = partial(jaxpic.pic, X, y, family=loss)
    for name, family, response in other_responses(X, (3,))[1:]:
        runs[name] = partial(jaxpic.pic, X, response, family=family)
    first_and_warm(runs)


def other_responses(X: np.ndarray, classes: tuple[int, ...]) -> list[tuple[str, Any, np.ndarray]]:
    rng, (n, p) = np.random.default_rng(1), X.shape
    signal = 0.5 * X[:, :: p // 5].sum(axis=1)
    time, end = rng.exponential(np.exp(-signal)), rng.exponential(3, n)
    huber = jaxpic.Loss(lambda eta, y: optax.huber_loss(eta, y, delta=1.345).sum())
    counts = rng.negative_binomial(2, 2 / (2 + np.exp(1 + signal / 2)))
    labels = {
        k: np.argmax(np.outer(signal, np.linspace(-1, 1, k)) + rng.gumbel(size=(n, k)), axis=1)
        for k in classes
    }
    return [
        ("Huber Loss", huber, signal + rng.standard_t(3, n)),
        ("Cox", "cox", np.column_stack([np.minimum(time, end), time < end])),
        ("ordinal", "ordinal", np.digitize(signal + rng.logistic(size=n), [-1, 0, 1.5])),
        ("negative binomial", "negative_binomial", counts),
        *((f"{k} classes", "multinomial", y) for k, y in labels.items()),
    ]


def by_score() -> None:
    """statistic="score" at n = 1,000 and p = 5,000, beside an exhaustive linear run of 6 steps"""
    X, labels = five_signals("binomial", 1000, 5000)
    responses = [*other_responses(X, (3, 8)), ("probit", "probit", labels)]

    def run(y: np.ndarray, **options: Any) -> None:
        assert len(jaxpic.pic(X, y, max_steps=6, **options).order) == 6

    runs = {"linear": partial(run, responses[0][2], exhaustive=True)}
    runs |= {name: partial(run, y, family=own, statistic="score") for name, own, y in responses}
    first_and_warm(runs)


if __name__ == "__main__":
    main(logistic, poisson, designs, wide, unbounded, by_score)
