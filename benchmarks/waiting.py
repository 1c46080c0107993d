"""What a user waits for: first calls, new shapes and later processes. Each starts afresh."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import BESIDE, HERE, main

CALLS = {
    "linear": "jaxpic.pic(X, y, key=key)",
    "logistic": "jaxpic.pic(X, y > np.median(y), family='binomial')",
    "tree": "jaxpic.pic_tree(X, y)",
    "discover": "jaxpic.discover(X, y, key=key)",
    "discover, two labels": "jaxpic.discover(X, y > np.median(y), key=key)",
    "lasso": "jaxpic.lasso(X, y)",
}
ON_HOST = "linear", "discover", "discover, two labels"
SCRIPT = """
import time, jaxpic, numpy as np
from benchmarks.harness import equal_signals
if {cache!r}:
    jaxpic.enable_cache({cache!r})
rng = np.random.default_rng(0)
{data}
for key, (X, y) in enumerate(data):
    start = time.perf_counter()
    {call}
    print(time.perf_counter() - start)
"""
DIABETES = "data = [jaxpic.datasets.diabetes()[:2]] * 6"
WIDE = "data = [[a.astype(float) for a in equal_signals(150, 600, seed)] for seed in range(6)]"
SHAPES = """
sizes = zip(np.linspace(310, 400, 30, dtype=int), rng.integers(20, 29, 30))
data = [(X := rng.normal(size=s), X[:, :3].sum(1) + rng.normal(size=len(X))) for s in sizes]
"""
WITH_IMPORT = """
import time
start = time.perf_counter()
import jaxpic, numpy as np
rng = np.random.default_rng(0)
X = rng.normal(size=(1000, 2000))
y = X[:, ::200].sum(axis=1) + 1.8 * rng.normal(size=1000)
for key in range(2):
    jaxpic.discover(X, y, key=key)
    print(time.perf_counter() - start)
    start = time.perf_counter()
"""


def run(script: str, root: Path | str = HERE) -> np.ndarray:
    """The numbers that a script prints in a new process, with the jaxpic of the checkout `root`."""
    own = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    output = subprocess.check_output([sys.executable, "-c", script], cwd=root, env=own)
    return np.array(output.split(), float)


def times(root: Path | str, name: str, cache: str = "", data: str = DIABETES) -> np.ndarray:
    return run(SCRIPT.format(call=CALLS[name], cache=cache, data=data), root)


def first() -> None:
    """seconds on the diabetes data, 442 x 10; medians of three processes"""
    print(f"  {'':<21}  first   warm  cached{'  beside: first   warm' * bool(BESIDE)}")
    for name in CALLS:
        with tempfile.TemporaryDirectory() as cache:
            times(HERE, name, cache)
            rows = []
            for _ in range(3):
                ours = times(HERE, name)
                rows.append([ours[0], np.median(ours[1:]), times(HERE, name, cache)[0]])
                if BESIDE:
                    theirs = times(BESIDE, name)
                    rows[-1] += [theirs[0], np.median(theirs[1:])]
        cells = zip(np.median(rows, axis=0), (7, 7, 8, 15, 7), strict=False)
        print(f"  {name:<21}" + "".join(f"{t:>{width}.3f}" for t, width in cells), flush=True)


def small() -> None:
    """the calls that compile nothing; seconds, as medians of three processes"""
    print(f"  {'':<34}  first   warm{'  beside: first   warm' * bool(BESIDE)}")
    roots = [HERE, BESIDE] if BESIDE else [HERE]
    jobs = {
        f"{name}, {shape}": SCRIPT.format(call=CALLS[name], cache="", data=data)
        for shape, data in {"442 x 10": DIABETES, "150 x 600": WIDE}.items()
        for name in ON_HOST
    }
    for name, script in (jobs | {"discover, 1,000 x 2,000, import": WITH_IMPORT}).items():
        rows = []
        for _ in range(3):
            taken = [run(script, root) for root in roots]
            rows.append([t for each in taken for t in (each[0], np.median(each[1:]))])
        cells = zip(np.median(rows, axis=0), (7, 7, 15, 7), strict=False)
        print(f"  {name:<34}" + "".join(f"{t:>{width}.3f}" for t, width in cells), flush=True)


def shapes() -> None:
    """30 calls, with n from 310 to 400 and p from 20 to 28"""
    for name in CALLS:
        taken = times(HERE, name, data=SHAPES)
        print(f"  {name:<21}{taken.sum():6.1f} s, or {taken.sum() / taken[0]:.1f} first calls")


if __name__ == "__main__":
    main(first, small, shapes)
