"""The package as a whole: its layers, its import, its command and its examples."""

import ast
import doctest
import importlib
import subprocess
import sys
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in sorted((ROOT / "jaxpic").rglob("*.py"))
}
MAY_IMPORT = {
    "core": {"core"},
    "datasets": {"datasets", "core"},
    "inputs": {"inputs", "core"},
    "readers": {"readers", "inputs", "core"},
    "results": {"results", "inputs", "core"},
    "problem": {"problem", "results", "readers", "inputs", "core"},
    "methods": {"methods", "problem", "results", "readers", "inputs", "core"},
}
# These may import any layer.
SHELLS = {"__init__", "__main__", "_moved", "benchmark", "cli", "cohort", "rules", "sklearn"}


def imports(module):
    """The package's modules that `module` imports."""
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        for name in (name for name in names if name.startswith("jaxpic")):
            candidates = name, f"{name}.__init__", name.rpartition(".")[0]
            yield next((c for c in candidates if c in MODULES), f"{candidates[2]}.__init__")


def test_imports_run_one_way():
    assert {module.split(".")[1] for module in MODULES} == MAY_IMPORT.keys() | SHELLS
    for module in MODULES:
        if (layer := module.split(".")[1]) not in SHELLS:
            used = {name.split(".")[1] for name in imports(module)}
            assert used <= MAY_IMPORT[layer], f"{module} imports {used}"


@pytest.mark.parametrize("depth", [3, 4], ids=["folders", "modules"])
def test_no_imports_form_a_cycle(depth):
    graph = defaultdict(set)
    for module in MODULES:
        own, *used = (".".join(name.split(".")[:depth]) for name in (module, *imports(module)))
        graph[own] |= set(used) - {own}
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_importing_has_no_side_effects():
    code = """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
import jaxpic
assert before == (jax.config.values, dict(os.environ))
jax.config.update("jax_num_cpu_devices", 2)  # JAX refuses this once its back end has started.
assert not {"sklearn", "matplotlib", "pandas", "polars", "bed_reader"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_no_module_reaches_into_jax():
    assert not [name for name, path in MODULES.items() if "._src" in path.read_text()]


def test_the_demo_prints_a_selection():
    done = subprocess.run([sys.executable, "-m", "jaxpic", "demo"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "Found 6 signals among 10 variables: s5, bmi, bp, s1, sex, s2" in done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("module", [name for name in MODULES if ">>>" in MODULES[name].read_text()])
def test_docstring_examples_run(module):
    assert not doctest.testmod(importlib.import_module(module)).failed
