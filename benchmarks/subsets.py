"""Subset searches and screening: how often they find the best BIC, and how fast."""

import shutil
import subprocess
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

import jaxpic
from benchmarks.harness import equal_signals, main, race, show, timed
from jaxpic.core.options import as_generator
from tests.twins import subsets as twin

GROUPING = partial(jaxpic.grouping_search, n_schemes=10, n_groups=5)
PRINTED = {"A": [100, 100, 78, 31, 26, 40, "-"], "B": [100, 100, 19, 24, 18, 2, "-"]}
# The caption of table 1 makes GBK(10, 6) k = 10 and q = 6, which is ten times the work. Its time is
# near that of table 5, which has q = 10 and k = 6.
GBK = partial(jaxpic.grouping_search, n_groups=6, n_schemes=10)
GA = {(300, 200): 11, (500, 200): 22, (1000, 400): 64, (2000, 400): 77}
TABLE_1 = {"GBK": 100, "BF": 53} | {f"GA{sizes}": count for sizes, count in GA.items()}
LEAPS = """suppressMessages(library(leaps))
d <- as.matrix(read.table(commandArgs(TRUE)[1]))
t <- system.time(f <- regsubsets(d[, -1], d[, 1], nvmax = ncol(d) - 1))
cat(t[["elapsed"]], summary(f)$rss)"""


def tables() -> None:
    """tables 2 and 3 of Cai, Tsay and Chen (2009): data sets of 100 with the best BIC found"""
    from abess import LinearRegression  # The other cases run without it.

    methods = {
        "GBF": lambda X, y: GROUPING(X, y, inner="stepwise").selected,
        "GBK": lambda X, y: GROUPING(X, y).selected,
        "GFW": lambda X, y: GROUPING(X, y, inner="forward").selected,
        "stepwise": lambda X, y: jaxpic.stepwise(X, y).selected,
        "backward": lambda X, y: jaxpic.backward(X, y).selected,
        "forward": lambda X, y: jaxpic.forward(X, y, stop="bic").selected,
        "abess": lambda X, y: np.flatnonzero(
            LinearRegression(support_size=range(41), ic_type="bic").fit(X, y).coef_
        ),
    }
    for name, printed in PRINTED.items():
        wins = Counter()
        for key in range(100):
            X, y, _ = jaxpic.datasets.scenario(name, key=key)
            scores = {label: twin.bic(X, y)(method(X, y)) for label, method in methods.items()}
            wins.update(label for label in methods if scores[label] < min(scores.values()) + 1e-7)
        shown = (
            f"{label} {wins[label]} ({old})" for label, old in zip(methods, printed, strict=True)
        )
        print(f"  {name}, ours (printed):", *shown, sep="  ", flush=True)


def gram_bic(X: np.ndarray, y: np.ndarray) -> Callable[[Iterable[int]], float]:
    """The twin's BIC from the Gram matrix, for searches that try many models."""
    Z = np.column_stack([X, y]) - np.column_stack([X, y]).mean(axis=0)
    gram, n = Z.T @ Z, len(y)

    def score(model: Iterable[int]) -> float:
        rows = [*model, -1]
        root = np.linalg.cholesky(gram[np.ix_(rows, rows)])[-1, -1]
        return 2 * n * np.log(root) + np.log(n) * (len(rows) - 1)

    return score


def genetic_table(data_sets: int = 100) -> None:
    """table 1 of Cai, Tsay and Chen (2009): data sets with the best BIC, of Scenario B"""
    # GA is the genetic search's population alone, and GA+ has its last stepwise moves too. To save
    # time, a run that has reached the best BIC of GBK, and found no better in 20 generations, ends
    # there. Every other runs for all its generations. BF is a stepwise search from the full model.
    wins = Counter()
    for key in range(data_sets):
        X, y, _ = jaxpic.datasets.scenario("B", 1000, key=key)
        bic = gram_bic(X, y)
        scores = {"GBK": bic(GBK(X, y).selected)}
        target = scores["GBK"] + 1e-6
        for size, generations in GA:
            options = {"population_size": size, "max_generations": generations}
            for patience in 20, generations:
                result = jaxpic.genetic_search(X, y, patience=patience, **options)
                (_, bred), (_, polished) = result.history[-2:]
                if (own := bic(result.selected) + bred - polished) < target:
                    break
            scores[f"GA({size}, {generations})"] = own
            scores[f"GA+({size}, {generations})"] = bic(result.selected)
        scores["BF"] = bic(twin.descend(bic, range(60), range(60)))
        scores["stepwise"] = bic(jaxpic.stepwise(X, y).selected)
        scores["genetic_search, defaults"] = bic(jaxpic.genetic_search(X, y).selected)
        wins.update(label for label in scores if scores[label] < min(scores.values()) + 1e-6)
    for label in scores:
        print(f"  {label:<28}{wins[label]:>4} of {data_sets}, printed {TABLE_1.get(label, '-')}")


def genetic_harder() -> None:
    """GBK and the default genetic search: data sets of 40 with the better BIC of the two"""
    for name, n, p in ("B", 300, 60), ("C", 1000, 90):
        wins = Counter()
        for key in range(40):
            X, y, _ = jaxpic.datasets.scenario(name, n, p=p, key=key)
            results = {"GBK": GBK(X, y), "genetic_search": jaxpic.genetic_search(X, y)}
            scores = {label: twin.bic(X, y)(result.selected) for label, result in results.items()}
            wins.update(label for label in scores if scores[label] < min(scores.values()) + 1e-6)
        print(f"  {name}, {n:,} x {p}:", *(f"{label} {wins[label]}" for label in scores), sep="  ")


def genetic() -> None:
    """the searches of table 1 on one data set, each GA for all its generations"""
    X, y, _ = jaxpic.datasets.scenario("B", 1000)
    searches = {"jaxpic": jaxpic.genetic_search, "GBK": GBK}
    for size, generations in GA:
        options = {"population_size": size, "max_generations": generations, "patience": generations}
        searches[f"GA({size}, {generations})"] = partial(jaxpic.genetic_search, **options)
    show(race({label: partial(search, X, y) for label, search in searches.items()}, 2))


def numpy_loop(X: np.ndarray, y: np.ndarray) -> list[float]:
    """GBK on the Gram matrix, with one inverse per search and a downdate per deletion."""
    n, p = X.shape
    Z = np.column_stack([X, y]) - np.column_stack([X, y]).mean(axis=0)
    gram, scores = Z.T @ Z, {frozenset(): n * np.log(Z[:, -1] @ Z[:, -1])}

    def eliminate(columns: frozenset) -> frozenset:
        columns = np.array(sorted(columns), int)
        inverse = np.linalg.inv(gram[np.ix_(columns, columns)])
        slopes, gone = inverse @ gram[columns, -1], np.zeros(len(columns))
        rss = gram[-1, -1] - slopes @ gram[columns, -1]
        for _ in columns:
            costs = slopes**2 / (inverse.diagonal() + gone) + 1e300 * gone
            if costs[j := costs.argmin()] >= rss * (n ** (1 / n) - 1):
                break
            rss, gone[j], row = rss + costs[j], 1, inverse[j] / inverse[j, j]
            slopes, inverse = slopes - slopes[j] * row, inverse - np.outer(inverse[j], row)
        model = frozenset(columns[gone == 0].tolist())
        scores[model] = n * np.log(rss) + np.log(n) * len(model)
        return model

    return twin.grouping(scores.get, p, as_generator(0), 5, 10, 10, eliminate)


def grouping() -> None:
    """GBK with q = 10 and k = 5"""
    X, y, _ = jaxpic.datasets.scenario("B")
    assert len(numpy_loop(X, y)) == len(GROUPING(X, y).history)
    show(race({"jaxpic": lambda: GROUPING(X, y), "NumPy loop": lambda: numpy_loop(X, y)}))
    X, y, _ = jaxpic.datasets.scenario("C", p=270)
    taken, result = timed(GROUPING, X, y)
    print(
        f"  Scenario C, 270 columns, first call: {taken:.0f} s, {len(result.history) - 1} "
        "iterations"
    )


def exact() -> None:
    """the best subset of every size, on the first columns of Scenario A"""
    for p in 30, 40:
        X, y, _ = jaxpic.datasets.scenario("A")
        X = X[:, :p]
        times = race({"jaxpic": lambda X=X, y=y: jaxpic.best_subset(X, y)}, 3)
        with tempfile.NamedTemporaryFile() as file:
            np.savetxt(file.name, np.column_stack([y, X]))
            command = ["Rscript", "-e", LEAPS.replace("\n", "; "), file.name]
            done = shutil.which("Rscript") and subprocess.run(
                command, capture_output=True, text=True
            )
        if done and not done.returncode:
            times["leaps, one call"], *theirs = map(float, done.stdout.split())
            ours = [twin.rss(X, model, y) for model in jaxpic.best_subset(X, y).subsets.values()]
            np.testing.assert_allclose(ours[1:], theirs, rtol=1e-6)
        print(f"  p = {p}" + ("" if len(times) > 1 else "; R with leaps is not installed"))
        show(times)


def screening() -> None:
    """n = 2,000, p = 20,000, float32"""
    X, y = equal_signals(2000, 20_000)

    def centred() -> np.ndarray:
        Z = X - X.mean(axis=0)
        return (y - y.mean()) @ Z / np.sqrt(np.einsum("ij,ij->j", Z, Z))

    def moments() -> np.ndarray:
        squares = np.einsum("ij,ij->j", X, X) - len(X) * X.mean(axis=0) ** 2
        return (y - y.mean()) @ X / np.sqrt(squares)

    show(
        race(
            {
                "jaxpic": lambda: jaxpic.sis(X, y),
                "NumPy, centred": centred,
                "NumPy, raw moments": moments,
            },
            9,
        )
    )


if __name__ == "__main__":
    main(tables, genetic_table, genetic_harder, genetic, grouping, exact, screening)
