import jax
import matplotlib.pyplot
import pytest
from hypothesis import settings

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def compilations():
    """A list that grows by one with each compilation."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    matplotlib.pyplot.close("all")


# These check the arithmetic, and so run the code that users get.
OPTIMISED = {
    "bound",
    "glm",
    "linear_statistics",
    "linear_twin",
    "permutations",
    "trees",
}


@pytest.fixture(autouse=True, scope="session")
def _compile_once(tmp_path_factory):
    """Most of the suite's time is compilation, and many files use the same shapes."""
    jax.config.update("jax_compilation_cache_dir", str(tmp_path_factory.mktemp("programs")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@pytest.fixture(autouse=True, scope="module")
def _programs(request):
    optimise = request.path.stem.removeprefix("test_") in OPTIMISED
    jax.config.update("jax_disable_most_optimizations", not optimise)
    yield
    jax.clear_caches()  # Thousands of compiled programs would exhaust the process's memory maps.
