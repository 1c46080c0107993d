"""The first release's calls give the same answers, and what it stored still opens whole."""

import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxpic
from tests import released
from tests.released import CALLS, answers

FOLDER = Path(__file__).parents[1] / "fixtures" / "release-1"
EXPECTED = json.loads((FOLDER / "answers.json").read_text())
RESULTS = [name for name, (method, *_) in CALLS.items() if not isinstance(method, type)]

pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")


def assert_same(found, expected, tolerance, where=""):
    """`found` may have members that the release did not."""
    if isinstance(expected, dict):
        for key, item in expected.items():
            assert_same(found[key], item, tolerance, f"{where}.{key}")
        is_part = where.endswith("_") or "lead" in expected or "signals" in expected
        may_gain = where.count(".") < 1 or is_part  # An inner result or a signal may, too.
        assert may_gain or found.keys() == expected.keys()
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for i, (ours, theirs) in enumerate(zip(found, expected, strict=True)):
            assert_same(ours, theirs, tolerance, f"{where}[{i}]")
    elif isinstance(expected, float):
        close = pytest.approx(expected, rel=tolerance, abs=tolerance / 100, nan_ok=True)
        assert found == close, where
    else:
        assert found == expected, where


def on_a_grid(members):
    """FSR's curve at fixed levels. Its own points depend on how ties of p-values are rounded."""
    if "rates" not in members:
        return members
    places = np.searchsorted(members["entry_levels"], np.geomspace(1e-4, 0.9, 200)) - 1
    return members | {"entry_levels": None, "rates": np.take(members["rates"], places).tolist()}


@pytest.mark.parametrize("name", CALLS)
def test_a_call_gives_the_released_answer(name):
    # A path of penalties is solved only to its tolerance, so rounding moves its errors further.
    loose = "float32" in name or "lasso" in name or name == "elastic_net"
    found = answers(released.run(name), CALLS[name][1])
    assert_same(on_a_grid(found), on_a_grid(EXPECTED[name]), 2e-3 if loose else 1e-6)


@pytest.mark.slow
def test_the_compiled_function_gives_the_released_answer():
    assert_same(released.run_core(), EXPECTED["core.pic"], 1e-3)


@pytest.mark.parametrize("name", RESULTS)
def test_a_saved_result_opens_whole_and_saves_again(name, tmp_path):
    result = jaxpic.load(FOLDER / f"{name}.json")
    result.save(tmp_path / "again.json")
    for opened in result, jaxpic.load(tmp_path / "again.json"):
        assert_same(answers(opened, CALLS[name][1]), EXPECTED[name], 1e-12)


@pytest.mark.parametrize("name", CALLS)
def test_a_pickle_opens_whole_and_pickles_again(name, tmp_path):
    fitted = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    for opened in fitted, pickle.loads(pickle.dumps(fitted)):
        assert_same(answers(opened, CALLS[name][1]), EXPECTED[name], 1e-12)
    result = getattr(fitted, "result_", fitted)
    result.save(tmp_path / "result.json")
    assert jaxpic.load(tmp_path / "result.json").summary() == result.summary()
    if name not in RESULTS:
        method, _, _, options = CALLS[name]
        assert repr(fitted).split("(")[0] == method.__name__
        assert fitted.get_params().keys() == method(**options).get_params().keys()


def test_a_pickled_estimator_can_be_fitted_again():
    estimator = pickle.loads((FOLDER / "PICRegressor.pickle").read_bytes())
    _, X, y, _ = CALLS["PICRegressor"]
    assert_same(answers(estimator.fit(X, y), X), EXPECTED["PICRegressor"], 1e-6)


@pytest.mark.slow
def test_pickles_open_in_a_process_that_has_not_imported_jaxpic():
    code = "import pickle, sys; [pickle.load(open(name, 'rb')) for name in sys.argv[1:]]"
    for first in "objects", "compare":
        files = [FOLDER / f"{first}.pickle", *FOLDER.glob("*.pickle")]
        subprocess.run([sys.executable, "-W", "ignore", "-c", code, *files], check=True)


def test_other_pickled_objects_open():
    assert pickle.loads((FOLDER / "objects.pickle").read_bytes()) == released.other_objects()


@pytest.mark.parametrize("name", [path.stem for path in sorted(FOLDER.glob("*.checkpoint"))])
def test_a_checkpoint_resumes(name, tmp_path):
    method, X, y, options = CALLS[name]
    path = shutil.copy(FOLDER / f"{name}.checkpoint", tmp_path)
    assert_same(answers(method(X, y, **options, checkpoint=path), X), EXPECTED[name], 1e-6)
