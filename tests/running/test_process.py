"""What a call does to the process that hosts it: forked workers, and the threads of BLAS."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from jaxpic.problem.running.blas import one_blas_thread

FORK = """
import os, signal, sys
import jax, numpy as np
X = np.random.default_rng(0).normal(size=(30, 3))
{before}
if os.fork():
    sys.exit(os.wait()[1] != 0)
signal.alarm(100)
import jaxpic
jaxpic.datasets.diabetes()
for call in jaxpic.ridge, lambda X, y: jaxpic.core.ridge(X, y, 1.0):
    try:
        print(call(X, X[:, 0]).coef.argmax())
    except RuntimeError as error:
        print("refused" if '"spawn"' in str(error) else error)
sys.stdout.flush()
os._exit(0)  # As multiprocessing does.
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="This system does not fork.")
@pytest.mark.parametrize(
    ("before", "printed"),
    [
        ("import jaxpic", "0"),
        ("import jaxpic; jax.numpy.ones(2); jax.clear_caches()", "refused"),
        ("jax.numpy.ones(2)", "refused"),
    ],
    ids=["before JAX starts", "after JAX starts", "after JAX starts and before our import"],
)
def test_a_forked_worker_answers_or_names_the_remedy(before, printed):
    command = [sys.executable, "-c", FORK.format(before=before)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout.split()) == (0, [printed] * 2), done.stderr


def limits():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.fixture
def two_threads():
    with threadpool_limits(2, "blas"):
        if limits() != {2}:
            pytest.skip("This BLAS cannot be given two threads.")
        yield


def test_the_last_of_overlapping_scopes_restores_blas(two_threads):
    first = one_blas_thread()
    second = one_blas_thread()
    with ThreadPoolExecutor(1) as other:
        first.__enter__()
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        assert other.submit(limits).result() == {1}
        other.submit(second.__exit__, None, None, None).result()
        assert limits() == {2}


def test_an_interrupt_restores_blas(two_threads):
    with suppress(KeyboardInterrupt), one_blas_thread(), one_blas_thread():
        assert limits() == {1}
        raise KeyboardInterrupt
    assert limits() == {2}
