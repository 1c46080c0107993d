"""A Sphinx extension that writes the API reference into docs/reference.

The pages follow each public module's `__all__` and the kinds of result that can be saved, so a new
name needs no entry here. Only the members of a result are public, so no page names its class.
"""

import inspect
import re
from functools import cached_property
from pathlib import Path
from textwrap import indent

from sphinx.pycode import ModuleAnalyzer

import jaxpic
import jaxpic.sklearn
from jaxpic.results.bayes import BestModel
from jaxpic.results.result import Result
from jaxpic.results.signals import Signal
from jaxpic.results.stepwise import Trial
from jaxpic.results.trees.tree import Node, Pruning

FOLDER = Path(__file__).parent / "reference"
MODULES = {
    jaxpic.sklearn: "scikit-learn estimators",
    jaxpic.rules: "Stopping rules",
    jaxpic.core: "Pure JAX functions",
    jaxpic.datasets: "Data sets",
}
TITLES = {
    "comparison": "compare",
    "ensemble": "pic_forest and pic_boost",
    "nams": 'forward with stop="nams"',
    "penalised": "lasso and the other penalised fits",
    "rule": "forward and the other paths",
    "stepwise": 'backward and stepwise with criterion="pic"',
    "subset": "the subset searches and screens",
    "summary": "discover_summary",
    "tree": "pic_tree and cart",
}
PARTS = {
    "bayes": {"Each of the models": BestModel},
    "discover": {"Each of the signals": Signal},
    "stepwise": {"Each of the moves": Trial},
    "tree": {"Each of the nodes": Node, "The pruning": Pruning},
}


def as_rst(docstring):
    """Docstrings are plain text, with code in backticks, equations, `Args:` and `Returns:`."""

    def inline(match):
        text = match[0]
        if re.fullmatch(r"`jaxpic(\.\w+)+`", text):
            return f":py:obj:{text}"
        return text if text.startswith("`") else f"\\{text}"

    paragraphs = []
    for text in docstring.split("\n\n"):
        if text.startswith(" "):
            paragraphs.append(".. code-block:: text\n\n" + indent(text, "    "))
        elif text.startswith(">>>"):
            paragraphs.append(text)
        else:
            text = re.sub(r"docs/(\w+)\.md", r":doc:`/\1`", text)
            text = re.sub(r"`[^`]+`(?!\w)|[|*]|_(?!\w)", inline, text)
            paragraphs.append(re.sub(r": (\w)\.(?=\s|$)", r": \1\\.", text))  # "N." starts a list.
    return "\n\n".join(paragraphs)


def convert_docstring(app, what, name, item, options, lines):
    lines[:] = as_rst("\n".join(lines)).split("\n")


def heading(title, rule="="):
    return f"{title}\n{rule * len(title)}\n\n"


def contents(names):
    return ".. toctree::\n   :maxdepth: 1\n\n" + indent("\n".join(names), "   ") + "\n"


def public_members(cls):
    """The name, the function if it is a method, and the docstring of each member that is ours."""
    for name in sorted({*dir(cls), *getattr(cls, "__dataclass_fields__", ())}):
        for owner in cls.__mro__:
            if name in vars(owner) or name in inspect.get_annotations(owner):
                break
        if name.startswith("_") or not owner.__module__.startswith("jaxpic"):
            continue
        member = getattr(cls, name, None)
        if inspect.isfunction(member):
            if member.__module__.startswith("jaxpic"):
                yield name, member, inspect.getdoc(member)
        elif isinstance(member, property | cached_property):
            yield name, None, inspect.getdoc(getattr(cls, name))
        else:
            below_fields = ModuleAnalyzer.for_module(owner.__module__).find_attr_docs()
            if lines := below_fields.get((owner.__name__, name)):
                yield name, None, "\n".join(lines)


def entries(members):
    text = ""
    for name, method, docstring in members:
        if method is None:
            text += f".. py:attribute:: {name}\n"
        else:
            given = inspect.signature(method).parameters.values()
            shown = [p.replace(annotation=p.empty) for p in given if p.name != "self"]
            text += f".. py:method:: {name}{inspect.Signature(shown)}\n"
        text += f"   :no-index:\n\n{indent(as_rst(docstring), '   ')}\n\n"
    return text


def exports(module):
    """Its functions, and then its classes."""
    names = [name for name in module.__all__ if not inspect.ismodule(getattr(module, name))]
    return sorted(names, key=lambda name: (name[0].isupper(), name))


def export(module, name):
    item, path = getattr(module, name), f"{module.__name__}.{name}"
    if not inspect.isclass(item):
        result = inspect.signature(item, eval_str=True).return_annotation
        link = ""
        if hasattr(result, "_kind"):
            link = f"   All its members: :doc:`result-{result._kind}`\n\n"
        return f".. autofunction:: {path}\n\n{link}"
    if issubclass(item, Result | int):  # Users construct neither a result nor a status.
        path += "()"
    return f".. autoclass:: {path}\n\n" + indent(entries(public_members(item)), "   ")


def result_page(kind, cls):
    own, shared = [], []
    for member in public_members(cls):
        name = member[0]
        is_shared = issubclass(cls, jaxpic.Selection) and hasattr(jaxpic.Selection, name)
        is_same = is_shared and member[2] == inspect.getdoc(getattr(jaxpic.Selection, name))
        (shared if is_same else own).append(member)
    text = heading(f"Result of {TITLES.get(kind, kind)}") + as_rst(inspect.getdoc(cls)) + "\n\n"
    if shared:
        names = ", ".join(f"`{name}`" for name, _, _ in shared)
        text += f"It shares these members with every :py:obj:`jaxpic.Selection`: {names}.\n\n"
    text += entries(own)
    for title, part in PARTS.get(kind, {}).items():
        text += heading(title, "-") + entries(public_members(part))
    return text


def pages():
    names = exports(jaxpic)
    for name in names:
        yield f"jaxpic.{name}", heading(name) + export(jaxpic, name)
    yield "functions", heading("Functions and classes") + contents(f"jaxpic.{n}" for n in names)
    for module, title in MODULES.items():
        text = heading(title) + f".. automodule:: {module.__name__}\n\n"
        yield module.__name__, text + "".join(export(module, name) for name in exports(module))
    kinds = sorted(Result._kinds, key=lambda kind: TITLES.get(kind, kind))
    for kind in kinds:
        yield f"result-{kind}", result_page(kind, Result._kinds[kind])
    yield "results", heading("Members of results") + contents(f"result-{kind}" for kind in kinds)


def write_pages(app):
    FOLDER.mkdir(exist_ok=True)
    for name, text in pages():
        (FOLDER / f"{name}.rst").write_text(text, "utf-8")


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("autodoc-process-docstring", convert_docstring, priority=400)  # Before Napoleon.
