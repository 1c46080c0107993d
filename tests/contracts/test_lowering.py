"""Every kernel lowers for CUDA, with no call to the host and no product at reduced precision."""

import ast
import re
from pathlib import Path

import bed_reader
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpic
from jaxpic.core import kernels
from jaxpic.core.families.gaussian import Gaussian
from jaxpic.core.families.model import drop_term, fit_subset
from jaxpic.core.references.structured import StructuredPermutation
from jaxpic.methods.pic import run
from jaxpic.problem import prepared
from jaxpic.problem.mixed import whitening
from tests.support import genotypes, regression, survey

X, y = regression()
SQUARES = jaxpic.Loss(lambda eta, y: jnp.sum((eta - y) ** 2))
UNDRIVEN = {"_pic", "_ridge", "_lasso", "_lars", "drop_term", "_trial"}


def faults(function, *arguments):
    module = jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", module)
    screens = r"xbf16>\) -> tensor<\S*xf32>"  # These are exact, and have a margin.
    reduced = [line for line in products if not re.search(f"HIGHEST, HIGHEST|{screens}", line)]
    return reduced + re.findall(r"@\w*callback\w*|stablehlo\.(?:send|outfeed)", module)


def test_the_check_finds_what_it_looks_for():
    assert faults(jax.jit(lambda X: X.T @ X), X)
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|platform"):
        faults(jax.jit(lambda y: jax.pure_callback(np.sin, y, y)), y)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"reference": "rotation", "groups": [0, 0, *range(1, 11)], "keep": [5]},
        {"blocks": np.arange(60) % 2, "exhaustive": True},
        {"family": "binomial", "groups": [0, 0, *range(1, 11)]},
        {"family": "probit"},
        {"path": "lars"},
        {"reference": "robust", "clusters": np.arange(60) // 2},
        {"reference": "robust", "family": "poisson", "statistic": "score"},
        {"reference": "flip", "family": "poisson", "statistic": "score", "draws": "structured"},
        {"family": SQUARES},
        {"family": "multinomial", "n_classes": 3, "statistic": "score"},
        {"family": "ordinal", "n_classes": 3},
        {"family": "negative_binomial"},
        {"family": "cox", "blocks": np.arange(60) % 2},
    ],
)
def test_the_compiled_function_and_its_gradient(options):
    def total(X, y):
        return jaxpic.core.pic(0, X, y, **options).coef.sum()

    response = np.column_stack([y, y]) if options.get("family") == "cox" else y
    assert not faults(jax.jit(jax.grad(total)), X, response)


def test_structured_draws_are_batched_matrix_products():
    reference = StructuredPermutation(jax.random.key(0)).prepared(640, 1000)

    def products(columns, vector):
        return reference.products(columns, reference.move(vector, jnp.arange(32)))

    arguments = jnp.ones((50, 640)), jnp.ones(640)
    module = jax.export.export(jax.jit(products), platforms=["cuda"])(*arguments).mlir_module()
    assert re.search(r"dot_general.*batching_dims.*-> tensor<32x32x50xf32>", module)
    assert not re.search(r"1024x640|640x1024|stablehlo\.while", module)  # No draw is formed.
    assert not faults(jax.jit(products), *arguments)


def test_the_other_compiled_functions():
    def fits(X, y):
        core, model = jaxpic.core, Gaussian()
        response = model.response(y, None, None)
        active, _ = fit_subset(model, response, None, 4)
        dropped = drop_term(model, response, active, jnp.zeros(1, int))
        return (
            core.ridge(X, y, 1.0).coef,
            core.lasso(X, y, 1.0).coef,
            core.lars(X, y).coef,
            dropped.fit.coef,
        )

    assert not faults(jax.jit(fits), X, y)


def every_method(folder):
    longer, numbers = regression(n=70)  # Its rows nearly fill the parts of structured draws.
    jaxpic.discover(longer, numbers > 0, draws="structured", n_permutations=99)
    jaxpic.scan(longer, numbers > 0, draws="structured", n_permutations=40)
    jaxpic.pic(X, y, devices=1, checkpoint=folder / "c", max_steps=1)
    jaxpic.discover(X, y > 0, family="probit", n_permutations=99)
    mostly_zero = 1.0 * (y > np.sort(y)[-3]) * y  # Its long tail calls for discounts.
    (
        jaxpic.discover(X, mostly_zero, n_permutations=99),
        jaxpic.scan(X, mostly_zero, n_permutations=40),
    )
    jaxpic.forward(X, np.exp(y), family="poisson")
    jaxpic.forward(X, y, stop="cv", max_steps=2), jaxpic.fsr(X, y, n_replicates=4)
    jaxpic.fsr(X[:, :3], y, n_replicates=4)
    jaxpic.stepwise(X, y), jaxpic.best_subset(X, y), jaxpic.grouping_search(X, y, patience=1)
    jaxpic.lars(X, y, stop=1), jaxpic.ridge(X, y), jaxpic.lasso(*regression(p=600), penalty=1)
    for method in jaxpic.lasso, jaxpic.ridge, jaxpic.isis:
        method(X, y > 0, family="binomial")
    jaxpic.forward(np.vstack([1e15 * X[0], X[1:]]), y > 0, family="binomial", stop=1)
    jaxpic.forward(X, y > 0, family="binomial", stop="cv", max_steps=1)
    jaxpic.forward(X, y, family=SQUARES, weights=1 + y**2, stop=1)
    jaxpic.lars(*regression(n=150, p=100), stop=70)
    jaxpic.forward(*regression(n=200, p=140), stop=135)
    bed_reader.to_bed(folder / "g.bed", genotypes()[0])
    jaxpic.pic(folder / "g.bed", genotypes()[1], max_steps=1)
    jaxpic.scan(X, np.column_stack([y, np.append(np.nan, y[1:])]), n_permutations=40)
    jaxpic.forward(X[:, :3], y, stop="nams"), jaxpic.forward(X, y, stop="nams")
    jaxpic.grouping_search(X, y, patience=1, inner="forward")
    jaxpic.genetic_search(X, y, patience=1)
    pair, few = [0, 0, *range(1, 11)], {"criterion": "pic", "n_permutations": 9}
    jaxpic.bayes(X, y, groups=pair, n_steps=256)
    jaxpic.backward(X, y > 0, family="binomial", groups=pair, **few)
    jaxpic.backward(X, y, **few), jaxpic.stepwise(X[:, :1], y, **few)
    jaxpic.infer(X, y > 0, method=jaxpic.sis, size=1, family="binomial")
    table, response = survey(60)
    jaxpic.pic_forest(pd.DataFrame(table), response, n_trees=1)
    jaxpic.cart(pd.DataFrame(table), response, n_permutations=9)


@pytest.mark.slow
@pytest.mark.usefixtures("compiled")
def test_every_kernel(monkeypatch, tmp_path):
    seen = {}

    def launch(program, *arguments):
        if not kernels.is_tracing() and program.jitted.__name__ not in seen:
            seen[program.jitted.__name__] = faults(program.jitted, *arguments)
        return program(*arguments)

    monkeypatch.setattr(kernels, "launch", launch)
    monkeypatch.setattr(prepared, "budget", lambda *_: (6, "nothing"))
    with monkeypatch.context() as patch:
        patch.setattr(run, "_screening", lambda *_: (True, True))
        jaxpic.pic(X, y, max_steps=4)
    with monkeypatch.context() as patch:
        patch.setattr(whitening, "accelerator_memory", lambda: 2**33)
        jaxpic.discover(X, y, kinship="auto", n_permutations=99)
    every_method(tmp_path)
    assert not any(seen.values()), seen
    declared = {
        node.name
        for path in Path(jaxpic.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if any(ast.unparse(d).startswith("kernel(") for d in getattr(node, "decorator_list", []))
    }
    assert declared - UNDRIVEN <= set(seen)
