"""What the second release stored still opens whole, and its checkpoints resume."""

import json
import pickle
import shutil

import pytest

import jaxpic
from tests.contracts.test_released import assert_same
from tests.second_release import CALLS, FOLDER, RESULTS, answers, other_objects

EXPECTED = json.loads((FOLDER / "answers.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")


@pytest.mark.parametrize("name", RESULTS)
def test_a_saved_result_opens_whole_and_saves_again(name, tmp_path):
    result = jaxpic.load(FOLDER / f"{name}.json")
    result.save(tmp_path / "again.json")
    for opened in result, jaxpic.load(tmp_path / "again.json"):
        assert_same(answers(opened, CALLS[name].X), EXPECTED[name], 1e-12)


@pytest.mark.parametrize("name", CALLS)
def test_a_pickle_opens_whole_and_pickles_again(name, tmp_path):
    call = CALLS[name]
    fitted = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    for opened in fitted, pickle.loads(pickle.dumps(fitted)):
        assert_same(answers(opened, call.X), EXPECTED[name], 1e-12)
    result = getattr(fitted, "result_", fitted)
    result.save(tmp_path / "result.json")
    assert jaxpic.load(tmp_path / "result.json").summary() == result.summary()
    if name not in RESULTS:
        assert type(fitted) is call.method
        assert fitted.get_params() == call.method(**call.options).get_params()


def test_other_pickled_objects_open():
    assert pickle.loads((FOLDER / "objects.pickle").read_bytes()) == other_objects()


def resumed(name, tmp_path):
    return CALLS[name].run(checkpoint=shutil.copy(FOLDER / f"{name}.checkpoint", tmp_path))


def test_a_half_finished_checkpoint_of_pic_resumes(tmp_path):
    assert_same(answers(resumed("pic", tmp_path), CALLS["pic"].X), EXPECTED["pic"], 1e-4)


@pytest.mark.parametrize("name", ["discover", "discover-binomial"])
def test_one_of_discover_resumes_to_todays_answer(name, tmp_path):
    for result in (
        resumed(name, tmp_path),
        CALLS[name].run(checkpoint=tmp_path / f"{name}.checkpoint"),
    ):
        assert result.summary() == CALLS[name].run().summary()
        assert result.names == EXPECTED[name]["names"]


@pytest.mark.filterwarnings("ignore:Skipped 1 response")
@pytest.mark.parametrize("name", ["discover", "scan"])
def test_one_of_a_large_job_goes_on_with_independent_draws(name, tmp_path, monkeypatch):
    expected = resumed(name, tmp_path).summary()
    monkeypatch.setattr("jaxpic.problem.backends.choice._MOST_INDEPENDENT", 0)
    assert resumed(name, tmp_path).summary() == expected


@pytest.mark.filterwarnings("ignore:Skipped 1 response")
def test_one_of_scan_keeps_its_findings_and_adds_the_rest(tmp_path):
    result, afresh = resumed("scan", tmp_path), CALLS["scan"].run()
    assert result.passed.tolist() == EXPECTED["scan"]["passed"]
    assert result.pvalues[0] == EXPECTED["scan"]["pvalues"][0] != afresh.pvalues[0]
    assert result.pvalues[2] == afresh.pvalues[2]
