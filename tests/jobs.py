"""Jobs that the tests run in processes of their own: python -m tests.jobs NAME ARGUMENTS."""

import json
import os
import signal
import sys

import jax
import numpy as np

import jaxpic
from jaxpic.inputs import sources
from jaxpic.methods import problem
from jaxpic.methods.running import checkpoint
from tests.support import Watched, genotypes

X, y = genotypes()
X[:, 50] = X[:, 30]  # A tie between devices.
CASES = {
    "linear": (y, {"keep": [20], "groups": [*range(59), 3, 60]}),
    "logistic": (y > y.mean(), {"family": "binomial"}),
    "robust": (y > y.mean(), {"family": "binomial", "statistic": "score", "reference": "robust"}),
}


def run(case, matrix=X, **options):
    response, own = CASES[case]
    result = jaxpic.pic(matrix, response, n_permutations=40, **own, **options)
    return [result.order.tolist(), result.stops.tolist(), result.coef.round(4).tolist()]


def discover(**options):
    return jaxpic.discover(X, y, n_permutations=40, **options).summary()


def devices():
    jax.config.update("jax_num_cpu_devices", 4)
    problem.budget = lambda *_: (32, "nothing")
    spread = {case: run(case, devices=3 if case == "linear" else "all") for case in CASES}
    return spread | {"discover": discover(devices=3)}


def host(port, number, path):
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(number), coordinator_bind_address=address)
    source, sources._GAP = Watched(X), 1  # No column is read just to save a call.
    run("linear", source, devices="all", checkpoint=path, max_steps=2)
    read = np.unique(np.concatenate(source.reads)).tolist()
    return {"read": read, "linear": run("linear", devices="all", checkpoint=path)}


def killed(path):
    """Dies in the middle of writing its third checkpoint."""
    write = checkpoint.Checkpoint.write

    def write_or_die(self, entries, *rest):
        if len(entries) == 3:
            os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
        write(self, entries, *rest)

    checkpoint.Checkpoint.write = write_or_die
    run("linear", checkpoint=path)


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
