"""What a release promises: its public signatures stay, and its files keep opening.

`signatures.txt` lists today's names. The other fixtures are never rewritten: those of a new format
or release are added beside them.
"""

import ast
import importlib
import inspect
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxpic
from jaxpic.results.result import Result
from jaxpic.results.signals import Signal
from jaxpic.results.trees.tree import Node, Pruning

FIXTURES = Path(__file__).parents[1] / "fixtures"
SAVED = sorted((FIXTURES / "format-1").glob("result-*.json"))
EXPECTED = FIXTURES / "format-1" / "expected.json"
MODULES = ["jaxpic", "jaxpic.core", "jaxpic.datasets", "jaxpic.rules", "jaxpic.sklearn"]
EXPORTS = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in map(importlib.import_module, MODULES)
    for name in module.__all__
}


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    # A function as a default would print with its address.
    defaults = [
        p.default.__name__ if inspect.isfunction(p.default) else p.default for p in parameters
    ]
    pairs = zip(parameters, defaults, strict=True)
    return inspect.Signature([p.replace(annotation=p.empty, default=value) for p, value in pairs])


def public_surface():
    for name, item in EXPORTS.items():
        if item is jaxpic.core.Status:
            yield from (f"{name}.{status.name} = {status.value}" for status in item)
        elif callable(item) and item not in (jaxpic.Selection, jaxpic.Tree):
            yield f"{name}{signature(item)}"
    yield f"jaxpic.Family.negative_binomial{signature(jaxpic.Family.negative_binomial)}"
    parts = {"node": Node, "pruning": Pruning, "signal": Signal}
    for kind, result in sorted((Result._kinds | parts).items()):
        for name in sorted({*dir(result), *result.__dataclass_fields__}):
            member = getattr(result, name, None)
            if not name.startswith("_"):
                yield f"<{kind}>.{name}{signature(member) if callable(member) else ''}"
    for path in SAVED:
        yield f"{path.stem}.to_frame(): {', '.join(jaxpic.load(path).to_frame().columns)}"


def test_the_public_surface_is_the_recorded_one():
    assert [*public_surface()] == (FIXTURES / "signatures.txt").read_text().splitlines()


def test_every_released_name_and_default_is_still_there():
    """A line of the release may only have gained arguments or frame columns."""

    def parts(line):
        name, *rest = re.split(r"\(\): |\(|, |\)$", line)
        return name, [part for part in rest if part]

    present = dict(map(parts, public_surface()))
    for line in (FIXTURES / "release-1" / "signatures.txt").read_text().splitlines():
        name, released = parts(line)
        assert [part for part in present[name] if part in released] == released, line
        by_position = released[: released.index("*")] if "*" in released else released
        assert present[name][: len(by_position)] == by_position, line


def written_docstring(item):
    """The docstring in the source. Dataclasses and named tuples make up a `__doc__` without one."""
    tree = ast.parse(inspect.getsource(item))
    return ast.get_docstring(tree if inspect.ismodule(item) else tree.body[0])


def test_every_export_is_documented_and_in_the_manual():
    listed = re.findall(r"`(\w+)`", (FIXTURES.parents[1] / "docs" / "api.md").read_text())
    for name, item in EXPORTS.items():
        assert written_docstring(item), name
        assert name.rpartition(".")[2] in listed


def test_every_function_has_an_example_and_says_where_its_options_are():
    functions = {name: item for name, item in EXPORTS.items() if inspect.isfunction(item)}
    texts = {name: " ".join(written_docstring(item).split()) for name, item in functions.items()}
    assert not [name for name, text in texts.items() if ">>> " not in text]
    for name, function in functions.items():
        if "progress" in inspect.signature(function).parameters:
            assert re.search("progress: |other options are those of `jaxpic", texts[name]), name


# Files that do not yet meet the next two tests.
def test_every_function_says_what_it_returns():
    silent = [
        name
        for name, item in EXPORTS.items()
        if inspect.isfunction(item)
        and not re.search(r"\n\nReturns:\n    \S", written_docstring(item))
    ]
    assert not silent


def test_no_options_travel_in_locals():
    sources = list(Path(jaxpic.__file__).parent.rglob("*.py"))
    assert len(sources) > 100
    assert not [path for path in sources if "locals()" in path.read_text("utf-8")]


def test_every_kind_of_result_has_a_fixture():
    saved = FIXTURES.glob("format-*/result-*.json")
    assert {json.loads(path.read_text())["kind"] for path in saved} == set(Result._kinds)


def test_a_result_of_scan_opens_whole():
    result = jaxpic.load(FIXTURES / "format-2" / "result-scan.json")
    X, y, _ = jaxpic.datasets.diabetes()
    assert result.passed.tolist() == [True, False, False]
    assert list(result.skipped) == ["y2"]
    assert result.to_frame()["variable"].tolist()[:2] == ["x2", "x8"]
    assert_allclose([result[j].predict(X).mean() for j in range(2)], y.mean())
    result.plot().figure.canvas.draw()


def test_a_result_of_discover_opens_whole():
    result = jaxpic.load(FIXTURES / "format-2" / "result-discover.json")
    X, y, _ = jaxpic.datasets.diabetes()
    assert [signal.members.tolist() for signal in result.signals][:3] == [[2], [8], [3]]
    assert_allclose(result.predict(X).mean(), y.mean())
    assert len(result.to_frame()) == result.size
    result.plot().figure.canvas.draw()


@pytest.mark.parametrize(
    ("kind", "selected", "first"),
    [
        ("bayes", [1, 2, 3, 4, 6, 8], 208.548817),
        ("ensemble", [8, 2, 7], 191.272866),
        ("infer", [8, 2, 3], 208.628570),
        ("nams", [2, 8, 3, 4, 1, 5], 211.276563),
        ("stepwise", [1, 2, 3, 4, 5, 8], 211.276563),
    ],
)
def test_a_result_of_format_3_opens_whole(kind, selected, first):
    result = jaxpic.load(FIXTURES / "format-3" / f"result-{kind}.json")
    assert result.selected.tolist() == selected
    assert_allclose(result.predict(jaxpic.datasets.diabetes()[0][:1]), first)
    assert len(result.to_frame()) >= len(selected)
    result.plot().figure.canvas.draw()


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_a_result_of_format_1_opens_whole(path):
    result, expected = jaxpic.load(path), json.loads(EXPECTED.read_text())
    for member, value in expected[path.stem].items():
        found = getattr(result, member)
        if member == "predict":
            assert_allclose(found(pd.DataFrame(expected["rows"])), value)
        else:
            assert (found.tolist() if isinstance(found, np.ndarray) else found) == value
    assert len(result.to_frame()) > 1
    result.plot().figure.canvas.draw()


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    path = shutil.copy(FIXTURES / "format-1" / "checkpoint.json", tmp_path)
    X, y, _ = jaxpic.datasets.diabetes()
    resumed = jaxpic.pic(X, y, n_permutations=50, checkpoint=path)
    assert resumed.stops.tolist() == json.loads(EXPECTED.read_text())["stops"]


@settings(max_examples=400)
@given(
    path=st.sampled_from(SAVED),
    at=st.integers(0, 10**5),
    removed=st.integers(0, 4),
    inserted=st.binary(max_size=2)
    | st.sampled_from([b"null", b"-1", b"NaN", b"[]", b"{}", b'"', b" ", b"1e999"]),
)
def test_a_damaged_file_gives_the_result_or_a_clear_error(
    path, at, removed, inserted, tmp_path_factory
):
    content, damaged = path.read_bytes(), tmp_path_factory.getbasetemp() / "damaged.json"
    at %= len(content)
    damaged.write_bytes(content[:at] + inserted + content[at + removed :])
    try:
        outcome = jaxpic.load(damaged).summary()
    except ValueError as error:
        outcome = str(error)
    assert outcome.startswith(str(damaged)) or outcome == jaxpic.load(path).summary()


def test_a_result_of_summary_statistics_opens_whole():
    result = jaxpic.load(FIXTURES / "format-5" / "result-summary.json")
    assert result.selected.tolist() == [12]
    assert result.inclusion[12] > 0.99
    result.plot_locus().figure.canvas.draw()


def test_results_with_curves_and_of_importance_open_whole():
    X = jaxpic.datasets.diabetes()[0][:2, :3]
    for kind, expected in ("discover", [299.56934, 109.63383]), ("infer", [300.41794, 106.62218]):
        result = jaxpic.load(FIXTURES / "format-5" / f"result-{kind}.json")
        assert_allclose(result.predict(X), expected, rtol=1e-6)
        assert "x0 (curve)" in result.summary()
        result.plot_effects().canvas.draw()
    assert sorted(jaxpic.load(FIXTURES / "format-5" / "result-importance.json").names) == [
        "x2",
        "x8",
    ]
