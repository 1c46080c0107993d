"""Every container of X gives one selection, and none is read whole."""

import bed_reader
import h5py
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import jaxpic
from jaxpic.core.design.packed import unpacked
from jaxpic.core.kernels import driving
from jaxpic.problem import prepared
from jaxpic.problem.options import DataOptions
from jaxpic.problem.paths import lookahead
from jaxpic.problem.running import stream as streaming
from tests.support import Watched, genotypes

X, y = genotypes()


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch, compiled):
    monkeypatch.setattr(streaming, "_MAX_WIDTH", 16)


def stream(monkeypatch, holds, width=16):
    monkeypatch.setattr(prepared, "budget", lambda *_: (width, holds))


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


@pytest.mark.slow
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


def many_signals():
    rng = np.random.default_rng(0)
    wide = rng.binomial(2, 0.3, (1000, 8000)).astype(np.int8)
    return wide, wide[:, ::400] @ np.linspace(1, 2, 20) + rng.normal(size=1000)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("method", "passes"), [(jaxpic.pic, 5), (jaxpic.discover, 8)])
def test_a_long_path_takes_few_passes(method, passes, monkeypatch):
    wide, response = many_signals()
    stream(monkeypatch, "standardised", 1000)
    expected = method(wide, response, n_permutations=200)
    stream(monkeypatch, "nothing", 1000)
    result = method(source := Watched(wide), response, n_permutations=200)
    assert result.summary() == expected.summary()
    assert result.size >= 20
    assert max(map(len, source.reads)) <= 1000
    assert sum(map(len, source.reads)) <= passes * 8000


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"reference": "robust", "groups": [0, 0, *range(1, 60)]},
        {"reference": "rotation", "exhaustive": True, "max_steps": 9},
        {"path": "lars"},
    ],
)
def test_wrong_guesses_change_nothing(options, monkeypatch):
    expected = jaxpic.pic(X, y, n_permutations=40, **options)
    stream(monkeypatch, "nothing")
    half = lookahead._shortlist
    monkeypatch.setattr(lookahead, "_shortlist", lambda *a: [plan[::2] for plan in half(*a)])
    result = jaxpic.pic(X, y, n_permutations=40, **options)
    assert (result.summary(), result.stops.tolist()) == (
        expected.summary(),
        expected.stops.tolist(),
    )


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
    width, held = prepared.budget(design, streaming.Placement(), 0)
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


@pytest.mark.parametrize("rows", [100, 99, 64])
@pytest.mark.parametrize("weightless", [0, 7])
def test_packed_genotypes_decode_as_bed_reader_does(rows, weightless, tmp_path, monkeypatch):
    stream(monkeypatch, "nothing", 64)
    holed = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)[:rows]
    holed[:, 5] = np.nan
    paths = [tmp_path / "a.bed", tmp_path / "b.bed"]
    (
        bed_reader.to_bed(paths[0], holed[:, :30].copy()),
        bed_reader.to_bed(paths[1], holed[:, 30:].copy()),
    )
    weights = 1.0 * (np.arange(rows) % 9 >= weightless / 7)
    with driving():
        made = prepared.prepare(paths, y[:rows], DataOptions(weights=weights), pads=rows != 99)
        raw = made.blocks._read(0)
        values = np.asarray(unpacked(made.blocks._with_means(raw, 0)))[:61, : made.n]
    assert raw.codes.dtype == np.uint8
    assert_array_equal(made.design.gaps, np.isnan(holed[weights > 0]).sum(axis=0))
    assert_array_equal(values, made.design.read(np.arange(61)))


def test_a_nan_deep_inside_a_large_file_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "_MAX_WIDTH", 4096)
    large = np.lib.format.open_memmap(tmp_path / "X.npy", "w+", np.float32, (100, 200_000))
    large[71, 187_654] = np.nan
    with pytest.raises(ValueError, match="1 missing value, the first in column 'x187654', row 71"):
        jaxpic.pic(large, y)
