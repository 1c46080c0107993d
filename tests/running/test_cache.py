"""The cache on disk spares later processes their compilation, and never changes an answer."""

import os
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxpic
from jaxpic.cli import main
from jaxpic.core import cache
from tests.support import regression

X, y = regression()


@pytest.fixture(autouse=True)
def _only_our_cache(monkeypatch):
    monkeypatch.setattr(cache, "_folder", None)
    folder = jax.config.jax_compilation_cache_dir
    compilation_cache.set_cache_dir(None), compilation_cache.reset_cache()
    yield
    compilation_cache.set_cache_dir(folder), compilation_cache.reset_cache()


def afresh(**options):
    """As in a new process."""
    jax.clear_caches()
    return jaxpic.forward(X, y, stop=2, **options).summary()


def test_a_filled_cache_compiles_nothing_and_a_damaged_one_is_mended(tmp_path, compilations):
    expected = afresh()
    jaxpic.enable_cache(tmp_path / "new" / "folder")
    assert afresh() == expected
    compilations.clear()
    assert (afresh(), compilations) == (expected, [])

    empty, cut, flipped, swapped, whole, *_ = sorted((tmp_path / "new" / "folder").iterdir())
    content = bytearray(flipped.read_bytes())
    content[len(content) // 2] ^= 1
    empty.write_bytes(b""), cut.write_bytes(cut.read_bytes()[:-9]), flipped.write_bytes(content)
    shutil.copy(whole, swapped)
    assert (afresh(), len(compilations)) == (expected, 4)
    assert (afresh(), len(compilations)) == (expected, 4)


def test_a_cache_that_is_full_or_cannot_be_made_changes_nothing(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    (tmp_path / "file").touch()
    jaxpic.enable_cache(tmp_path / "file" / "folder")
    expected = afresh()
    jaxpic.enable_cache(tmp_path / "full")
    monkeypatch.setattr(os, "replace", full)
    assert afresh() == expected
    assert not [*(tmp_path / "full").iterdir()]


def test_a_users_function_is_never_taken_for_an_earlier_one(tmp_path):
    jaxpic.enable_cache(tmp_path)
    for shift in 0, 100:
        family = jaxpic.Family("own", lambda eta, y, shift=shift: jnp.square(y + shift - eta))
        result = jaxpic.forward(X, y, stop=0, family=family)
        assert result.intercept == pytest.approx(y.mean() + shift)


def test_the_oldest_programs_go_and_other_files_stay(tmp_path, monkeypatch):
    for age, name in enumerate(["new.program", "old.program", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    monkeypatch.setattr(cache, "MOST_BYTES", 150)
    jaxpic.enable_cache(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["new.program", "notes.txt"]


@pytest.mark.slow
def test_the_command_uses_the_cache_unless_told_not_to(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    study = tmp_path / "study.csv"
    np.savetxt(study, np.c_[X[:, :2], y > 0], delimiter=",", header="a,b,y", comments="")
    command = ["select", str(study), "--target", "y", "--family", "binomial", "--max-steps", "1"]
    assert main([*command, "--no-cache"]) == 0
    assert not (tmp_path / "jaxpic").exists()
    jax.clear_caches()
    assert main(command) == 0
    assert len([*(tmp_path / "jaxpic").iterdir()]) > 5


def test_what_a_stored_program_returns_can_be_carried_through_a_new_loop(tmp_path):
    """So it is whenever a job finds only some of its programs in the cache."""
    start = jnp.zeros(3)
    cache.store(tmp_path / "one.program", jax.jit(jnp.cos).lower(start).compile(), None)
    loaded = cache.load(tmp_path / "one.program").compiled
    add = jax.jit(lambda x: jax.lax.while_loop(lambda x: x[0] < 3, lambda x: x.at[0].add(1), x))
    assert add(loaded(start)).tolist() == [3, 1, 1]
