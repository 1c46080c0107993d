"""The loop that repeats a method at a finer precision, for as long as its audit asks for one."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from jaxpic.inputs.cautions import warn
from jaxpic.problem.precision import Precision
from jaxpic.problem.prepared import Problem

T = TypeVar("T")


def with_enough_precision(problem: Problem, attempt: Callable[[Problem], T | Precision]) -> T:
    """The result of the first attempt whose precision was enough.

    An attempt returns either its result, or the `finer` precision that an audit has asked for:

        audit = record.audit()
        if audit.finer:
            return audit.finer
        return Result(record.context(audit.notes), ...)

    The next attempt starts afresh, on the same checked inputs. So an attempt makes its own random
    generator, and puts any warning that it finds before its audit into `pending_warnings`.
    """
    if problem.needs_float64():
        problem = replace(problem, precision=problem.precision.refined())
    while True:
        outcome = attempt(problem)
        if not isinstance(outcome, Precision):
            for message in problem.pending_warnings:
                warn(message)
            return outcome
        problem = replace(problem, precision=outcome)
