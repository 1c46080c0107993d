"""Jobs that the tests run in processes of their own: python -m tests.jobs NAME ARGUMENTS."""

import json
import os
import signal
import sys

import jax
import numpy as np

import jaxpic
from jaxpic.inputs import sources
from jaxpic.methods.scan import job, journal, requests, worker
from jaxpic.problem import checkpoint, prepared
from tests.support import Watched, genotypes

X, y = genotypes()
X[:, 50] = X[:, 30]  # A tie between devices.
CASES = {
    "linear": (y, {"keep": [20], "groups": [*range(59), 3, 60]}),
    "logistic": (y > y.mean(), {"family": "binomial"}),
    "robust": (y > y.mean(), {"family": "binomial", "statistic": "score", "reference": "robust"}),
    "structured": (y, {"reference": "robust", "draws": "structured"}),
}
Y = y[:, None] * [1, 0, 1, 0, 1, 1] + np.random.default_rng(1).normal(size=(len(y), 6))
Y[:9, 2] = np.nan
MIXED = np.column_stack([Y[:, :5], Y[:, 5] > 0])
WINDOWS = [(j, 40 + 4 * j) for j in range(6)]


def run(case, matrix=X, **options):
    response, own = CASES[case]
    result = jaxpic.pic(matrix, response, n_permutations=40, **own, **options)
    return [result.order.tolist(), result.stops.tolist(), result.coef.round(4).tolist()]


def discover(**options):
    runs = (y, "independent"), (y, "structured"), (y > y.mean(), "structured")
    options |= {"n_permutations": 40, "alpha": 0.5}
    return [jaxpic.discover(X, own, draws=draws, **options).summary() for own, draws in runs]


def devices():
    jax.config.update("jax_num_cpu_devices", 4)
    prepared.budget = lambda *_: (32, "nothing")
    spread = {case: run(case, devices=3 if case == "linear" else "all") for case in CASES}
    return spread | {"discover": discover(devices=3)}


def join(port, number):
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(number), coordinator_bind_address=address)


def host(port, number, path):
    join(port, number)
    source, sources._GAP = Watched(X), 1  # No column is read just to save a call.
    run("linear", source, devices="all", checkpoint=path, max_steps=2)
    read = np.unique(np.concatenate(source.reads)).tolist()
    return {"read": read, "linear": run("linear", devices="all", checkpoint=path)}


def killed(path):
    """Dies in the middle of writing its third checkpoint."""
    write = checkpoint.Checkpoint.write

    def write_or_die(self, kind, saved):
        if len(saved.entries) == 3:
            os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
        write(self, kind, saved)

    checkpoint.Checkpoint.write = write_or_die
    run("linear", checkpoint=path)


def scan(Y=Y, matrix=X, **options):
    result = jaxpic.scan(matrix, Y, **{"windows": WINDOWS, "n_permutations": 40} | options)
    return [result.summary(), *(result[name].summary() for name in result)]


def scan_on_devices():
    jax.config.update("jax_num_cpu_devices", 4)
    used, best_fakes = set(), requests.best_fakes

    def spy(*arguments):
        best = best_fakes(*arguments)
        used.update(device.id for device in best.devices())
        return best

    requests.best_fakes = spy
    results = [scan(MIXED, devices=3, draws=draws) for draws in ("independent", "structured")]
    return {"results": results, "devices": sorted(used)}


def scan_on_host(port, number, path):
    join(port, number)
    seen, analyse = [], worker.Worker.analyse
    worker.Worker.analyse = lambda self, batch: seen.extend(batch) or analyse(self, batch)
    found = {"result": scan(devices="all", checkpoint=path), "analysed": seen.copy()}
    broken = np.hstack([X, np.zeros((len(X), 5000))])
    broken[:2, -1] = 1e308, -1e308
    try:
        scan(matrix=broken, windows=[*WINDOWS[:5], (50, 5061)], devices="all")
    except ValueError as error:
        found["error"] = str(error)
    return found


def scan_killed(path):
    """Dies in the middle of writing its third round."""
    add, job._BATCH_BYTES = journal.Journal.add, 1

    def add_or_die(self, findings):
        add(self, findings)
        if findings[0].position == 2:
            os.truncate(path, os.path.getsize(path) - 100)
            os.kill(os.getpid(), signal.SIGKILL)

    journal.Journal.add = add_or_die
    scan(checkpoint=path)


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
