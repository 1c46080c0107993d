"""Every container of X gives one selection, and none is read whole."""

import bed_reader
import h5py
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import jaxpic
from jaxpic.methods import problem
from jaxpic.methods.running import stream as streaming
from tests.support import Watched, genotypes

X, y = genotypes()


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr(streaming, "_MAX_WIDTH", 16)


def stream(monkeypatch, holds):
    monkeypatch.setattr(problem, "budget", lambda *_: (16, holds))


def containers(folder):
    for order in "CF":
        np.save(folder / f"{order}.npy", np.asarray(X, order=order))
        yield np.load(folder / f"{order}.npy", mmap_mode="r")
    yield from (X, X.astype(">i2"), sparse.csr_matrix(X), sparse.coo_array(X))
    yield zarr.array(X, chunks=(50, 7))
    with h5py.File(folder / "X.h5", "w") as file:
        yield file.create_dataset("X", data=X)
    bed_reader.to_bed(folder / "X.bed", X)
    yield from (folder / "X.bed", bed_reader.open_bed(folder / "X.bed"))


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_every_container_gives_one_result(family, tmp_path, monkeypatch):
    response = y if family == "gaussian" else y > y.mean()
    options = {"family": family, "keep": [20], "max_steps": None if family == "gaussian" else 5}
    expected = jaxpic.pic(X.astype(np.float32), response, n_permutations=40, **options)
    assert len(set(expected.stops)) > 2
    for i, container in enumerate(containers(tmp_path)):
        stream(monkeypatch, ["nothing", "raw"][i % 2])
        result = jaxpic.pic(container, response, n_permutations=40, **options)
        assert_array_equal(result.stops, expected.stops)
        assert_array_equal(result.order, expected.order)
        assert_allclose(result.predict(container), expected.predict(X), rtol=1e-4)


def test_a_source_is_read_in_blocks_once_a_step(monkeypatch):
    stream(monkeypatch, "nothing")
    source = Watched(X)
    steps = len(jaxpic.pic(source, y, n_permutations=40).order)
    assert max(map(len, source.reads)) <= 16
    assert set(np.bincount(np.concatenate(source.reads))) == {steps + 1}


@pytest.mark.parametrize(
    ("wrap", "free", "holds"),
    [
        (lambda X: X.astype(np.float32), 2**34, "standardised"),
        (lambda X: X, 2**34, "raw"),
        (Watched, 2**34, "raw"),
        (Watched, 2**22, "nothing"),
        (sparse.csc_array, 2**34, "nothing"),
    ],
)
def test_what_is_held_follows_the_memory(wrap, free, holds, monkeypatch):
    monkeypatch.setattr(streaming, "_MAX_WIDTH", 4096)
    monkeypatch.setattr(streaming.memory, "available_bytes", lambda *_: free)
    large = np.ones((1000, 5000), np.int8)
    design = jaxpic.inputs.checked.check_inputs(None, wrap(large), np.arange(1000) % 2).design
    width, held = problem.budget(design, streaming.Placement(), 0)
    assert (held, width) == (holds, 4096 if free > 2**30 else 65)


def test_missing_genotypes_take_the_mean(tmp_path):
    holed = np.where(np.random.default_rng(0).random(X.shape) < 0.03, np.nan, X)
    bed_reader.to_bed(
        tmp_path / "X.bed", holed, {"sid": ["."] * 2 + [f"rs{j}" for j in range(2, 61)]}
    )
    result = jaxpic.pic(tmp_path / "X.bed", y, n_permutations=40)
    filled = np.where(np.isnan(holed), np.nanmean(holed, axis=0), holed).astype(np.float32)
    assert_array_equal(result.stops, jaxpic.pic(filled, y, n_permutations=40).stops)
    assert {"rs30", "rs60"} <= set(result.names)
    assert f"mean for {np.isnan(holed).sum()} missing values" in result.summary()
    (tmp_path / "X.bed").write_bytes((tmp_path / "X.bed").read_bytes()[:-5])
    with pytest.raises(ValueError, match="does not have the size"):
        jaxpic.pic(tmp_path / "X.bed", y)


def test_a_nan_deep_inside_a_large_file_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "_MAX_WIDTH", 4096)
    large = np.lib.format.open_memmap(tmp_path / "X.npy", "w+", np.float32, (100, 200_000))
    large[71, 187_654] = np.nan
    with pytest.raises(ValueError, match="1 missing value, the first in column 'x187654', row 71"):
        jaxpic.pic(large, y)
