"""The progress bar, and Ctrl-C."""

import os
import re
import select
import signal
import subprocess
import sys

import pytest

import jaxpic
from jaxpic.problem.running import progress
from tests.contracts.test_hard_cases import METHODS
from tests.support import regression

LONG_RUN = """
import numpy as np, jaxpic
X = np.random.default_rng(0).standard_normal((2000, 4000), dtype=np.float32)
jaxpic.pic(X, X.sum(axis=1), n_permutations=1_000_000)
"""


@pytest.mark.parametrize(("setting", "shown"), [(True, True), (False, False), ("auto", False)])
def test_the_bar_goes_to_stderr_on_request(setting, shown, capsys):
    jaxpic.pic(*regression(), progress=setting)
    printed = capsys.readouterr()
    assert not printed.out
    assert ("permutations stopped" in printed.err) == shown


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in METHODS if name != "ridge"])
def test_every_method_that_loops_shows_progress(name, capsys):
    data = regression(slopes=(2.0, -1.5, 1.5), rho=0)
    METHODS[name](*data, progress=True)
    assert re.fullmatch(r"(\S.* \[\d+ s\]\n)+", capsys.readouterr().err)
    METHODS[name](*data)
    assert not capsys.readouterr().err


def test_a_log_counts_the_outermost_loop(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LOG_INTERVAL", 0)
    jaxpic.cart(*regression(), progress=True)
    counted = re.findall(r"folds: (\d+) of 10", capsys.readouterr().err)
    assert [*dict.fromkeys(map(int, counted))] == [*range(11)]


@pytest.mark.slow
def test_a_terminal_shows_the_bar_and_ctrl_c_stops_the_run():
    termios = pytest.importorskip("termios")
    reader, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    code = f"import signal; signal.signal(2, signal.default_int_handler){LONG_RUN}"
    with subprocess.Popen([sys.executable, "-c", code], stderr=terminal) as job:
        try:
            shown = b""
            while b"permutations stopped" not in shown:
                assert select.select([reader], [], [], 120)[0], shown
                shown += os.read(reader, 4096)
            job.send_signal(signal.SIGINT)
            assert job.wait(60) == -signal.SIGINT
        finally:
            job.kill()
            os.close(reader)
            os.close(terminal)
