"""What a user waits for: first calls, new shapes and later processes. Each starts afresh."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import BESIDE, HERE, main

CALLS = {
    "linear": "jaxpic.pic(X, y)",
    "logistic": "jaxpic.pic(X, y > np.median(y), family='binomial')",
    "tree": "jaxpic.pic_tree(X, y)",
    "discover": "jaxpic.discover(X, y)",
    "lasso": "jaxpic.lasso(X, y)",
}
SCRIPT = """
import time, jax, jaxpic, numpy as np
jax.devices()
if {cache!r} and hasattr(jaxpic, "enable_cache"):
    jaxpic.enable_cache({cache!r})
rng, data = np.random.default_rng(0), [jaxpic.datasets.diabetes()[:2]] * 6
if {shapes}:
    sizes = zip(np.linspace(310, 400, 30, dtype=int), rng.integers(20, 29, 30))
    data = [(X := rng.normal(size=s), X[:, :3].sum(1) + rng.normal(size=len(X))) for s in sizes]
for X, y in data:
    start = time.perf_counter()
    {call}
    print(time.perf_counter() - start)
"""


def times(root: Path | str, name: str, cache: str = "", shapes: bool = False) -> np.ndarray:
    script = SCRIPT.format(call=CALLS[name], cache=cache, shapes=shapes)
    own = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    output = subprocess.check_output([sys.executable, "-c", script], cwd=root, env=own)
    return np.array(output.split(), float)


def first() -> None:
    """seconds on the diabetes data, 442 x 10; medians of three processes"""
    print(f"  {'':<10}  first   warm  cached{'  beside: first   warm' * bool(BESIDE)}")
    for name in CALLS:
        with tempfile.TemporaryDirectory() as cache:
            times(HERE, name, cache)
            rows = []
            for _ in range(3):
                ours = times(HERE, name)
                rows.append([ours[0], np.median(ours[1:]), times(HERE, name, cache)[0]])
                if BESIDE and name != "discover":
                    theirs = times(BESIDE, name)
                    rows[-1] += [theirs[0], np.median(theirs[1:])]
        cells = zip(np.median(rows, axis=0), (7, 7, 8, 15, 7), strict=False)
        print(f"  {name:<10}" + "".join(f"{t:>{width}.3f}" for t, width in cells), flush=True)


def shapes() -> None:
    """30 calls, with n from 310 to 400 and p from 20 to 28"""
    for name in CALLS:
        taken = times(HERE, name, shapes=True)
        print(f"  {name:<10}{taken.sum():6.1f} s, or {taken.sum() / taken[0]:.1f} first calls")


if __name__ == "__main__":
    main(first, shapes)
