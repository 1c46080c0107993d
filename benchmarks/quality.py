"""How good jaxpic's selections are: error rates, power and credible sets. See `peers` for others'.

In `rules` and `level` each design has ten signals of equal size and R^2 = 0.75. The rates of
`discover` are of 500 data sets, or of as many as the variable DATA_SETS says.
"""

import os
import warnings
from functools import partial

import numpy as np

import jaxpic
from benchmarks import finemapping
from benchmarks.harness import equal_signals, main, race, seconds, show
from jaxpic.results.signals import Signal
from tests.designs import GLMS, LIKELIHOODS, LINEAR, draw_linear, draw_study, is_unrelated

TEST_ROWS = 1000
DESIGNS = LINEAR[:5]
DATA_SETS = int(os.environ.get("DATA_SETS", 500))


def draw(design: str, n: int, p: int, seed: int) -> tuple[np.ndarray, ...]:
    """X, its mean response, errors of variance one, and the true columns."""
    rng = np.random.default_rng(seed)
    X, errors = draw_linear(design, n, p, rng)
    true = np.arange(10) * (p // 10) + p // 20
    return X, X[:, true] @ rng.choice([-1, 1], 10) * 0.3**0.5, errors, true


def rules() -> None:
    """false and true selections of other stopping rules; n = 150, p = 600, 20 data sets"""
    methods = {
        "PIC": jaxpic.pic,
        "PIC, calibrated": partial(jaxpic.pic, adjust="calibrated"),
        "FSR": partial(jaxpic.fsr, n_replicates=50),
        "forward, BIC": partial(jaxpic.forward, stop="bic"),
    }
    print(f"  {'':<34}   false    true  test error")
    for design in DESIGNS:
        rows = {name: [] for name in methods}
        for seed in range(20):
            X, mean, errors, true = draw(design, 150 + TEST_ROWS, 600, seed)
            for name, method in methods.items():
                fit = method(X[:150], (mean + errors)[:150])
                found = np.isin(true, fit.selected).sum()
                error = 1 + np.mean((fit.predict(X[150:]) - mean[150:]) ** 2)
                rows[name].append([fit.size - found, found, error])
        for name, table in rows.items():
            false, found, error = np.mean(table, axis=0)
            print(f"  {design:<18}{name:<16}{false:>8.1f}{found:>8.1f}{error:>12.2f}", flush=True)


def level() -> None:
    """the share of 300 data sets with a false selection at alpha = 0.2; n = 150, p = 600, N = 99"""
    for design in DESIGNS:
        shares = np.zeros(3)
        for seed in range(300):
            X, mean, errors, true = draw(design, 150, 600, seed)
            run = partial(jaxpic.pic, X, key=seed, n_permutations=99)
            fits = run(errors), run(mean + errors), run(mean + errors, adjust="calibrated")
            shares += [fits[0].size > 0, *(bool({*fit.selected} - {*true}) for fit in fits[1:])]
        noise, paired, calibrated = shares / 300
        print(
            f"  {design:<18}pure noise {noise:.2f}; with signals {paired:.2f}, calibrated "
            f"{calibrated:.2f}"
        )


def rates(designs: tuple[str, ...], n: int, p: int) -> None:
    print(f"  {'':<24}    pure noise    strong signals   true found  pic on noise")
    print(f"  {'alpha':<24}   0.05    0.2     0.05    0.2         0.05           0.2")
    for design in designs:
        rows = []
        for seed in range(DATA_SETS):
            noise, strong = (draw_study(design, n, p, seed, effects) for effects in (0, 3))
            options = {"key": seed, "n_permutations": 199}
            found = [
                [jaxpic.discover(*s[:2], alpha=a, **s.options, **options) for a in (0.05, 0.2)]
                for s in (noise, strong)
            ]
            unrelated = [any(is_unrelated(s, strong) for s in each.signals) for each in found[1]]
            members = np.concatenate([[], *(signal.members for signal in found[1][0].signals)])
            default = (
                jaxpic.pic(*noise[:2], max_steps=1, **options).size if design in LINEAR else np.nan
            )
            rows.append(
                [
                    *(r.size > 0 for r in found[0]),
                    *unrelated,
                    np.isin(strong.true, members).mean(),
                    default,
                ]
            )
        cells = (
            f"{rate:>{width}.3f}"
            for rate, width in zip(np.mean(rows, 0), (7, 7, 9, 7, 13, 14), strict=True)
        )
        print(f"  {design:<24}{''.join(cells)}", flush=True)


def linear_rates() -> None:
    """discover's chance of a false signal; n = 150, p = 600, N = 199; three slopes of one"""
    rates(LINEAR, 150, 600)


def glm_rates() -> None:
    """the same for GLMs with one covariate; n = 600, p = 300"""
    rates(GLMS, 600, 300)


def likelihood_rates() -> None:
    """the same for survival, classes, grades and estimated dispersion; n = 300, p = 100"""
    rates(LIKELIHOODS, 300, 100)


def power() -> None:
    """true columns found of five slopes of 0.5, at alpha = 0.2; n = 150, p = 600, N = 199"""
    for design in "independent", "heavy-tailed", "correlated":
        rows = []
        for seed in range(DATA_SETS):
            X, y, true, _ = draw_study(design, 150, 600, seed, 5, 0.5)
            options = {"key": seed, "alpha": 0.2, "n_permutations": 199}
            both = (
                jaxpic.discover(X, y, **options),
                jaxpic.pic(X, y, adjust="calibrated", **options),
            )
            rows.append([np.isin(true, result.selected).sum() for result in both])
        leads, calibrated = np.mean(rows, axis=0)
        print(
            f"  {design:<14}discover's leads {leads:.2f}, calibrated PIC {calibrated:.2f}: "
            f"{leads / calibrated:.1%}",
            flush=True,
        )


def shortened(signal: Signal, coverage: float) -> np.ndarray:
    """The set that a lower coverage gives, with any ties."""
    chances = signal.probabilities
    return signal.members[chances >= chances[np.searchsorted(chances.cumsum(), coverage)] * 0.9999]


def beside_susie(design: str, family: str) -> None:
    ours, pure, smaller, truths = [], [], [], []
    for seed in range(DATA_SETS):
        X, y, true = finemapping.plant(design, family, seed)
        found = []
        taken = seconds(lambda: found.extend(jaxpic.discover(X, y, key=seed).signals))  # noqa: B023
        ours.append((taken, [signal.members for signal in found]))
        pure.append((taken, [signal.members for signal in found if not signal.diffuse]))
        smaller.append((taken, [shortened(signal, 0.9) for signal in found if not signal.diffuse]))
        truths.append(true)
    rows = {"all sets": ours, "purity of 0.5 or more": pure, "those cut to 90%": smaller}
    rows["susieR"] = finemapping.susie(design, family, DATA_SETS)
    print(
        f"  {design + ', ' + family:<24} coverage   power  median size  mean size  seconds  first"
    )
    for name, runs in rows.items():
        pairs = list(zip(runs, truths, strict=True))
        covered = [np.isin(own, true).any() for (_, sets), true in pairs for own in sets]
        caught = [np.isin(true, np.concatenate([[], *sets])).mean() for (_, sets), true in pairs]
        sizes, times = [len(own) for _, sets in runs for own in sets], [t for t, _ in runs]
        print(
            f"    {name:<22}{np.mean(covered):>9.3f}{np.mean(caught):>8.3f}"
            f"{np.median(sizes):>13.0f}{np.mean(sizes):>11.1f}"
            f"{np.median(times):>9.2f}{times[0]:>7.1f}",
            flush=True,
        )


def linear_sets() -> None:
    """discover's credible sets beside susieR's, with the defaults of both"""
    beside_susie("real", "gaussian"), beside_susie("correlated", "gaussian")


def logistic_sets() -> None:
    """the same for two classes"""
    beside_susie("real", "binomial"), beside_susie("correlated", "binomial")


def reweighting() -> None:
    """discover with weights="estimated"; alpha = 0.2, N = 199; power for five slopes of 0.5"""
    for design in "unequal variance", "common factor", "rare and skewed", "heavy-tailed":
        rows = []
        for seed in range(DATA_SETS):
            noise, strong = (draw_study(design, 150, 600, seed, k) for k in (0, 3))
            run = partial(jaxpic.discover, key=seed, alpha=0.2, n_permutations=199)
            weighted = partial(run, weights="estimated")
            false = any(is_unrelated(signal, strong) for signal in weighted(*strong[:2]).signals)
            rows.append([weighted(*noise[:2]).size > 0, false, np.nan, np.nan])
            if seed < 100:
                X, y, true, _ = draw_study(design, 150, 600, seed, 5, 0.5)
                rows[-1][2:] = (
                    np.isin(true, each(X, y).selected).sum() for each in (run, weighted)
                )
        on_noise, with_signals, plain, found = np.nanmean(rows, axis=0)
        print(
            f"  {design:<18}pure noise {on_noise:.3f}, strong signals {with_signals:.3f}; true "
            f"columns {plain:.2f} without, {found:.2f} with",
            flush=True,
        )


def cautions() -> None:
    """how often pic warns of unequal variances, on pure noise; n = 150, p = 600, N = 99"""
    for design in LINEAR[:-1]:
        studies = (draw_study(design, 150, 600, seed) for seed in range(DATA_SETS))
        said = ["unequal variances" in str(jaxpic.pic(*s[:2], n_permutations=99)) for s in studies]
        print(f"  {design:<18}{np.mean(said):.3f}", flush=True)


def speed() -> None:
    """n = 2,000, p = 20,000, ten signals"""
    X, y = equal_signals(2000, 20_000)
    for data in X, X.astype(float):
        calls = {"pic": partial(jaxpic.pic, data, y), "discover": partial(jaxpic.discover, data, y)}
        first = {name: seconds(call) for name, call in calls.items()}
        print(f"  {data.dtype}; first calls {first['pic']:.1f} s and {first['discover']:.1f} s")
        show(race(calls, 3), "pic")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    discovering = linear_rates, glm_rates, likelihood_rates, power, linear_sets, logistic_sets
    main(rules, level, *discovering, reweighting, cautions, speed)
