"""The selecting method, and its call on the rows that are not held out."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpic.core.families.model import Model
from jaxpic.core.options import suggestion
from jaxpic.inputs.arrays import count
from jaxpic.inputs.checked import Inputs
from jaxpic.inputs.outcomes import as_given
from jaxpic.methods.infer.split import table_of_rows
from jaxpic.problem.mixed.spectrum import Spectrum
from jaxpic.problem.options import DataOptions
from jaxpic.results.infer import InferSelection
from jaxpic.results.selection import Selection
from jaxpic.results.trees.ensemble import Ensemble

# These describe the rows and the fit, so they mean something even if the method lacks them.
_ALWAYS = ("family", "event", "keep", "covariates", "blocks", "clusters")


class Selector:
    """A selecting function of the library, or a `functools.partial` of one, and its options."""

    def __init__(self, method: Callable[..., Any], options: dict[str, Any]) -> None:
        while isinstance(method, functools.partial) and not method.args:
            options = method.keywords | options
            method = method.func
        examples = "such as jaxpic.discover, jaxpic.lasso or jaxpic.pic_forest"
        if not inspect.isfunction(method) or not method.__module__.startswith("jaxpic.methods."):
            raise TypeError(
                f"method must be one of jaxpic's selecting functions, {examples}, not {method!r}. "
                "Pass its options to infer."
            )
        signature = inspect.signature(method, eval_str=True)
        self.method, self.name, self.takes = method, method.__name__, signature.parameters
        kind = signature.return_annotation
        selects = isinstance(kind, type) and issubclass(kind, Selection | Ensemble)
        if not selects or kind is InferSelection:
            raise ValueError(
                f"jaxpic.{self.name} does not select one set of columns for infer to fit. Pass a "
                f"method {examples}."
            )
        if "kinship" in options:
            raise TypeError("Pass kinship to infer, and not to the method: the fit needs it too.")
        self.grows_trees = kind is Ensemble
        self.options = {name: value for name, value in options.items() if name in self.takes}
        known = [*list(self.takes)[2:], *_ALWAYS]
        for name in options.keys() - set(known):
            hint = suggestion(name, known) or " Leave it out, or choose another method."
            raise TypeError(f"jaxpic.{self.name} takes no option {name!r}.{hint}")
        default = self.takes["family"].default if "family" in self.takes else "gaussian"
        self.data = DataOptions(
            family=options.get("family", "auto" if self.grows_trees else default),
            event=options.get("event"),
            keep=options.get("keep"),
            covariates=options.get("covariates"),
            groups=options.get("groups"),
            weights=options.get("weights"),
            offset=options.get("offset"),
            blocks=options.get("blocks"),
            clusters=options.get("clusters"),
            missing=options.get("missing", "raise"),
        )

    def require_family(self, model: Model) -> None:
        if self.grows_trees and model.takes in ("survival", "columns"):
            able = "numbers or classes"
        elif self.grows_trees or "family" in self.takes or model.least_squares:
            return
        else:
            able = 'family="gaussian"'
        raise ValueError(
            f"jaxpic.{self.name} selects only for {able}, and not for the {model.name} family. "
            "Pass another method, such as jaxpic.discover."
        )

    def select(
        self,
        model: Model,
        family: Any,
        inputs: Inputs,
        used: np.ndarray,
        key: Any,
        spectrum: Spectrum | None,
        number: int,
    ) -> tuple[Selection | Ensemble, list[str]]:
        """The method's result on the `used` rows, and notes on what it could not make use of.

        It is given those rows and no others, so that nothing of the rest can reach it. `number`
        counts the splits before this one.
        """
        observed, terms, options = inputs.observed, inputs.terms, dict(self.options)
        y = as_given(observed.y[used]) if model.takes == "survival" else observed.y[used]
        if self.grows_trees and observed.outcome.classes:
            y = np.array([f"class {k:03.0f}" for k in y], object)
        derived: dict[str, Any] = {"keep": np.isin(np.arange(terms.schema.n_columns), inputs.keep)}
        derived = (derived if inputs.keep else {}) | {
            name: values[used]
            for name, values in [
                ("weights", observed.weights),
                ("offset", observed.offset),
                ("blocks", observed.strata),
                ("clusters", observed.clusters),
            ]
            if values is not None
        }
        if spectrum:
            derived["kinship"] = spectrum.among(used)
        takes = set(self.takes)
        if self.name == "forward" and model.takes != "survival":  # Its blocks are Cox's strata.
            takes.remove("blocks")
        for name in _ALWAYS:
            options.pop(name, None)
        notes = []
        if unused := [name for name in derived if name not in takes]:
            note = f"{self.name} selected without regard to {' or '.join(unused)}."
            if allowed := " and ".join(name for name in unused if name != "blocks"):
                note += f" The intervals allow for {allowed} all the same."
            notes.append(note)
        derived |= {"family": family} | ({} if terms.codes is None else {"groups": terms.codes})
        # The searches whose key is None by default draw at random only for this criterion.
        if "key" in takes and (
            self.takes["key"].default is not None or options.get("criterion") == "pic"
        ):
            derived["key"] = key
        options |= {name: value for name, value in derived.items() if name in takes}
        if number and options.get("checkpoint"):
            options["checkpoint"] = f"{options['checkpoint']}.split-{number}"
        X = table_of_rows(inputs.design, inputs.design.rows[used])
        try:
            return self.method(X, y, **options), notes
        except ValueError as error:
            raise ValueError(
                f"{self.name} failed on the {count(len(y), 'row')} that holdout leaves for "
                f"selection. {error}"
            ) from error
