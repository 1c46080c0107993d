"""Counts how often a GPU would wait for the host: at each conditional, and each turn of a
`while_loop`. Loops with a fixed trip count are scans, and need no wait."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jaxpic.core import kernels

CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


def counting(closed):
    """The function of a closed jaxpr, with the count as a last output."""
    return lambda *arguments: evaluate(closed, jnp.int32(0), *arguments)


def evaluate(closed, count, *arguments):
    known = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    known |= zip(closed.jaxpr.invars, arguments, strict=True)

    def read(variables):
        return [v.val if isinstance(v, core.Literal) else known[v] for v in variables]

    for equation in closed.jaxpr.eqns:
        name, inputs, given = equation.primitive.name, read(equation.invars), equation.params
        if name in CALLS:
            outputs, count = evaluate(given[CALLS[name]], count, *inputs)
        elif name in CONTROL:
            outputs, count = CONTROL[name](count, inputs, **given)
        else:
            # A scatter's update only combines two scalars. Any other program could hide a loop.
            nested = {k for k, p in given.items() if isinstance(p, core.ClosedJaxpr)}
            assert nested <= {"update_jaxpr"}, name
            outputs = equation.primitive.bind(*inputs, **given)
            outputs = outputs if equation.primitive.multiple_results else [outputs]
        known |= zip(equation.outvars, outputs, strict=True)
    return read(closed.jaxpr.outvars), count


def branch(count, inputs, branches, branches_platforms=None, **_):
    count += branches_platforms is None  # A choice by platform is made when compiling.
    ways = [lambda *x, way=way: evaluate(way, count, *x) for way in branches]
    return lax.switch(inputs[0], ways, *inputs[1:])


def repeat(count, inputs, cond_jaxpr, cond_nconsts, body_jaxpr, body_nconsts, **_):
    split = cond_nconsts + body_nconsts

    def goes_on(state):  # A value for each member of a batch.
        return evaluate(cond_jaxpr, count, *inputs[:cond_nconsts], *state)[0][0]

    def body(carry):
        new, after = evaluate(body_jaxpr, carry[1] + 1, *inputs[cond_nconsts:split], *carry[0])
        on = goes_on(carry[0])
        masks = (jnp.expand_dims(on, range(on.ndim, jnp.ndim(a))) for a in new)
        return [*map(jnp.where, masks, new, carry[0])], after

    return lax.while_loop(lambda carry: goes_on(carry[0]).any(), body, (inputs[split:], count))


def scan(count, inputs, jaxpr, length, reverse, **_):
    # What is scanned has one more axis outside the body than within it.
    pairs = zip(inputs, jaxpr.in_avals, strict=True)
    whole = sum(jnp.ndim(outer) == inner.ndim for outer, inner in pairs)
    fixed = _["num_consts"] if "num_consts" in _ else len(_["ft_in"].unpack()[0])

    def body(carry, xs):
        outputs, after = evaluate(jaxpr, carry[1], *inputs[:fixed], *carry[0], *xs)
        return (outputs[: whole - fixed], after), outputs[whole - fixed :]

    (state, count), ys = lax.scan(
        body, (inputs[fixed:whole], count), inputs[whole:], length, reverse
    )
    return [*state, *ys], count


CONTROL = {"cond": branch, "while": repeat, "scan": scan}


def shapes_only(program, *arguments):
    return program.jitted.eval_shape(*arguments)


def count_waits(monkeypatch, call):
    """The result of `call`, and the waits in all of jaxpic's kernels that it runs."""
    programs, total = {}, []

    def launch(program, *arguments):
        if kernels.is_tracing():
            return program(*arguments)
        if program not in programs:
            traced = program.jitted.trace(*arguments)
            programs[program] = jax.jit(counting(traced.jaxpr)), jax.tree.structure(traced.out_info)
        function, tree = programs[program]
        dynamic = [a for i, a in enumerate(arguments) if i not in program.static]
        outputs, count = function(*jax.tree.leaves(dynamic))
        total.append(int(count))
        return tree.unflatten(outputs)

    with monkeypatch.context() as patch:
        patch.setattr(kernels, "launch", launch)
        patch.setattr(kernels.Program, "rehearse", shapes_only)
        return call(), sum(total)
