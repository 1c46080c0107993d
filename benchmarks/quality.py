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
from benchmarks.harness import main, seconds
from jaxpic.results.signals import Signal
from tests.designs import (
    GLMS,
    LIKELIHOODS,
    LINEAR,
    OUTLYING,
    Study,
    draw_linear,
    draw_study,
    is_unrelated,
)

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


def noise_studies(design: str, n: int, p: int, seed: int) -> tuple[Study, Study]:
    """Noise alone, and beside covariates. A linear design gets ten that are like its candidates."""
    study = draw_study(design, n, p + 10, seed)
    alone = study._replace(X=study.X[:, 10:])
    if "covariates" in study.options:
        return alone._replace(options={"family": study.options["family"]}), alone
    kept = study.X[:, :10]
    options = study.options | {"covariates": kept}
    return alone, alone._replace(y=study.y + kept.sum(axis=1) / 3, options=options)


def rates(designs: tuple[str, ...], n: int, p: int) -> None:
    """Data sets with signals take longer, so there are only two fifths as many."""

    def signals(study: Study, seed: int) -> list[Signal]:
        options = {"key": seed, "n_permutations": 199, **study.options}
        return jaxpic.discover(study.X, study.y, **options).signals

    print(f"  {'':<26}   noise  beside covariates  beside signals  true found")
    for design in designs:
        on_noise = []
        with_signals = []
        for seed in range(DATA_SETS):
            on_noise.append([bool(signals(s, seed)) for s in noise_studies(design, n, p, seed)])
        for seed in range(DATA_SETS * 2 // 5):
            study = draw_study(design, n, p, seed, 3)
            found = signals(study, seed)
            members = np.concatenate([[], *(signal.members for signal in found)])
            is_false = any(is_unrelated(signal, study) for signal in found)
            with_signals.append([is_false, np.isin(study.true, members).mean()])
        cells = *np.mean(on_noise, axis=0), *np.mean(with_signals, axis=0)
        print("  {:<26}{:>8.3f}{:>19.3f}{:>16.3f}{:>12.3f}".format(design, *cells), flush=True)


def linear_rates() -> None:
    """discover's false signals at alpha = 0.05; n = 150, p = 600, N = 199; three slopes of one"""
    rates(LINEAR + OUTLYING, 150, 600)


def glm_rates() -> None:
    """the same for GLMs with one covariate; n = 600, p = 300"""
    rates(GLMS, 600, 300)


def likelihood_rates() -> None:
    """the same for survival, classes, grades and estimated dispersion; n = 300, p = 100"""
    rates(LIKELIHOODS, 300, 100)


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


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    discovering = linear_rates, glm_rates, likelihood_rates, linear_sets, logistic_sets
    main(rules, level, *discovering, reweighting, cautions)
