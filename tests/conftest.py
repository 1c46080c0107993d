import gc
import os

import jax
import matplotlib.pyplot
import pytest
from hypothesis import settings

from jaxpic.problem.backends import choice

# A worker has one core, and gains nothing if a program is compiled in parts.
_FLAGS = ["--xla_cpu_parallel_codegen_split_count=1"]
# jaxpic's kernels ask for this code generator, which compiles in half the time. So should the tests
# of `jaxpic.core`. The notebooks and `make test-newest` run those functions with the usual one.
if jax.__version_info__ < (0, 11):
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Each worker gets cores of its own, or XLA's idle threads would spin on the other's."""
    worker = getattr(config, "workerinput", None)
    if worker and hasattr(os, "sched_setaffinity"):
        cores, number = sorted(os.sched_getaffinity(0)), int(worker["workerid"].removeprefix("gw"))
        os.sched_setaffinity(0, cores[number :: worker["workercount"]] or cores)


def pytest_collection_finish():
    """Tracing makes many objects, and each collection of them would also visit every module's."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


_COMPILED = []


def _listen(event, duration, **_):
    if event.endswith("backend_compile_duration"):
        _COMPILED.append(duration)


jax.monitoring.register_event_duration_secs_listener(_listen)


@pytest.fixture
def compilations():
    """A list that grows by one with each compilation."""
    _COMPILED.clear()
    return _COMPILED


@pytest.fixture
def compiled(monkeypatch):
    """Small jobs take the compiled back end too, and not the one on the host."""
    monkeypatch.setattr(choice, "MOST_ENTRIES", 0)


@pytest.fixture(params=["host", "compiled"])
def each_back_end(request):
    if request.param == "compiled":
        request.getfixturevalue("compiled")


@pytest.fixture
def own_programs():
    """For a test that changes what the kernels do."""
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    matplotlib.pyplot.close("all")


@pytest.fixture(autouse=True, scope="session")
def _compile_once(tmp_path_factory, pytestconfig):
    """Most of the suite's time is compilation, and many files use the same shapes.

    The programs are kept from one run to the next, until `pytest --cache-clear`.
    """
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))  # For the command.
    if not jax.config.jax_compilation_cache_dir:
        kept = getattr(pytestconfig, "cache", None)
        folder = kept.mkdir("programs") if kept else tmp_path_factory.mktemp("programs")
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@pytest.fixture(autouse=True)
def _optimise_where_marked(request):
    quick = request.node.get_closest_marker("optimised") is None
    jax.config.update("jax_disable_most_optimizations", quick)


@pytest.fixture(autouse=True, scope="module")
def _forget_programs():
    yield
    jax.clear_caches()  # Thousands of compiled programs would exhaust the process's memory maps.
