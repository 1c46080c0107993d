"""The package as a whole: its layers, its import, its command and its examples."""

import ast
import doctest
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in sorted((ROOT / "jaxpic").rglob("*.py"))
}
MAY_IMPORT = {
    "core": {"core"},
    "datasets": {"datasets", "core"},
    "inputs": {"inputs", "core"},
    "results": {"results", "inputs", "core"},
    "methods": {"methods", "results", "inputs", "core"},
}


def test_imports_run_one_way():
    for module, path in MODULES.items():
        for node in ast.walk(ast.parse(path.read_text())):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                names = [f"{node.module}.{alias.name}" for alias in node.names]
            used = {f"{name}.".split(".")[1] for name in names if name.startswith("jaxpic")}
            assert used <= MAY_IMPORT.get(module.split(".")[1], used), f"{module} imports {used}"


def test_importing_has_no_side_effects():
    code = """
import os, sys, jax
from jax._src import xla_bridge
before = dict(jax.config.values), dict(os.environ)
import jaxpic
assert before == (jax.config.values, dict(os.environ))
assert not xla_bridge.backends_are_initialized()
assert not {"sklearn", "matplotlib", "pandas", "polars", "bed_reader"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_demo_prints_a_selection():
    done = subprocess.run([sys.executable, "-m", "jaxpic", "demo"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "PIC selected 6 of 10 variables: bmi, s5, bp, s1, sex, s2" in done.stdout


@pytest.mark.parametrize("module", [name for name in MODULES if ">>>" in MODULES[name].read_text()])
def test_docstring_examples_run(module):
    assert not doctest.testmod(importlib.import_module(module)).failed
