"""The base class of all results, which prints and saves them, and `load`."""

import inspect
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from importlib.util import find_spec
from typing import Any, ClassVar

import narwhals.stable.v2 as nw

from jaxpic.core.options import check_choice
from jaxpic.core.settings import with_default_settings
from jaxpic.inputs.arrays import count, listing
from jaxpic.inputs.cautions import import_extra
from jaxpic.results import storage
from jaxpic.results.records import Context
from jaxpic.results.report import Report

FORMAT = 5


def _to_format_2(content: dict[str, Any]) -> None:
    """Format 1 knew no variants, clusters, counts of levels, nuisance parameters, notes on the data
    or checks of PIC.
    """
    context = content["context"]
    context["notes"], context["schema"]["variants"] = [], None
    context["outcome"] |= {"n_clusters": 0, "strata": [], "times": []}
    equations = [content.get("base"), content.get("fit")]
    for equation in filter(None, [*equations, *(s["equation"] for s in content.get("steps", ()))]):
        equation["nuisance"] = []
    if "run" in content:
        content["run"] |= {"statistic": "deviance", "twins": [], "unequal_variances": False}
    for factor in context["schema"]["factors"]:
        factor["counts"], factor["declared"] = [], []


def _to_format_3(content: dict[str, Any]) -> None:
    """The trees of format 2 had no weights."""
    for branch in content.get("grown", ()):
        branch["weight"] = None


def _to_format_4(content: dict[str, Any]) -> None:
    """Format 3 did not record whether a variant's other allele is the reference.

    Its `discover` and `scan` had no `fdr` among the signals, and no tables by column.
    """
    if variants := content["context"]["schema"]["variants"]:
        variants["other_is_reference"] = False
    if "signals" in content:
        content["settings"]["fdr"] = None
        _add_tables(content)
    if "findings" in content:
        content["settings"]["fdr"] = None
        add_tables_to_findings(content)


def add_tables_to_findings(content: dict[str, Any]) -> None:
    """The part of that step for a scan's findings, which its checkpoint holds too."""
    for finding in content["findings"]:
        for conclusion in filter(None, [finding["base"], finding["found"]]):
            _add_tables(conclusion)


def _add_tables(conclusion: dict[str, Any]) -> None:
    conclusion["marginals"] = None
    for signal in conclusion["signals"]:
        signal |= {"sure": True, "n_rows": "inf", "bayes_factors": None}


def _to_format_5(content: dict[str, Any]) -> None:
    """Format 4 knew no kinship, no curves or products, and no loci around the signals.

    A scan had no places of its responses, and `infer` had one split and no confounders.
    """
    _to_context_5(content["context"], content.get("signals", ()))
    if "findings" in content:
        content["regions"] = None
        add_loci_to_findings(content)
    if "split" in content:
        content |= {"doubts": [], "n_confounding": 0, "correlations": None, "aggregate": None}
        content["units"] = None


def add_loci_to_findings(content: dict[str, Any]) -> None:
    """The part of that step for a scan's findings."""
    for finding in content["findings"]:
        signals = finding["found"]["signals"] if finding["found"] else ()
        if finding["context"]:
            _to_context_5(finding["context"], signals)


def _to_context_5(context: dict[str, Any], signals: Iterable[dict[str, Any]]) -> None:
    context["outcome"] |= {"heritability": None, "heritability_error": 0.0}
    context |= {"shapes": [], "quantiles": None}
    for signal in signals:
        signal |= {"locus": None, "partners": None}


# The first changes format 1 into format 2, and so on.
MIGRATIONS = _to_format_2, _to_format_3, _to_format_4, _to_format_5


@dataclass(frozen=True, eq=False, repr=False)
class Result(ABC):
    """The outcome of a method. It prints as a summary, also in a notebook, and can be saved."""

    _context: Context

    _kinds: ClassVar[dict[str, type["Result"]]] = {}
    _kind: ClassVar[str]  # what a saved file calls the class

    def __init_subclass__(cls) -> None:
        _shield_public_members(cls)
        if "_kind" in vars(cls):
            Result._kinds[cls._kind] = cls

    @abstractmethod
    def _report(self) -> Report:
        """The summary, before it is set as text or HTML."""

    @property
    def excluded(self) -> dict[str, str]:
        """The columns that could never enter, such as constant ones, as `{name: reason}`."""
        return dict(self._context.excluded)

    @property
    def classes(self) -> tuple[Any, ...] | None:
        """The labels of y, or None if y held numbers.

        They are sorted, except that grades are in their own order, and that of two labels the
        `event` comes second.
        """
        return self._context.outcome.classes

    @with_default_settings
    def summary(self) -> str:
        """The result as text: a heading, a table and notes. `print` shows the same."""
        return self._report().text()

    @with_default_settings
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as JSON, for `jaxpic.load`. If writing fails, an old file is kept."""
        storage.write(path, FORMAT, self._kind, storage.encode(self))

    def __repr__(self) -> str:
        return self.summary()

    @with_default_settings
    def _repr_html_(self) -> str:
        return self._report().html()

    def _data_line(self) -> str:
        """What the summary says of the data and the family."""
        outcome = self._context.outcome
        named = {"gaussian": "", "classes": "", "loss": ", a custom loss", "cox": ", Cox model"}
        family = named.get(outcome.family, f", {outcome.family} family ({outcome.link} link)")
        blocks = f" in {count(outcome.n_blocks, 'block')}" if outcome.n_blocks else ""
        blocks += f" in {count(outcome.n_clusters, 'cluster')}" if outcome.n_clusters else ""
        extras = ", weights" * outcome.has_weights + ", an offset" * outcome.has_offset
        extras += ", mixed model" * (outcome.heritability is not None)
        return count(self._context.n_rows, "row") + blocks + family + extras

    def _with_variants(self, frame: dict[str, Any], names: str = "variable") -> dict[str, Any]:
        """For genotypes, add the position and the alleles of each row's variant to `frame`."""
        schema = self._context.schema
        if not (variants := schema.variants):
            return frame
        wanted = set(frame[names])
        by_name = {name: j for j in range(len(variants)) if (name := schema.name(j)) in wanted}
        return frame | self._variant_fields([by_name.get(name, -1) for name in frame[names]])

    def _variant_fields(self, columns: list[int]) -> dict[str, list[Any]]:
        """For genotypes, the position and the alleles of each of the `columns` that has them."""
        if not (variants := self._context.schema.variants):
            return {}
        titles = "chromosome", "position", "counted_allele", "other_allele"
        return {
            title: [values[j] if 0 <= j < len(values) else None for j in columns]
            for title, values in zip(titles, variants.fields, strict=True)
        }

    def _variant_notes(self, columns: Iterable[int]) -> list[str]:
        schema = self._context.schema
        places = [f"{schema.name(j)} at {at}" for j in columns if (at := schema.variant(j))]
        return [f"Variants, with the counted allele first: {listing(places, 60)}."] * bool(places)

    def _data_notes(self) -> list[str]:
        """Notes on what was left out or imputed, and on what makes the result doubtful."""
        treatment, excluded = self._context.treatment, self._context.excluded
        changes = [
            (treatment.dropped, f"Dropped {count(treatment.dropped, 'row')} with missing values."),
            (treatment.weightless, f"Dropped {count(treatment.weightless, 'row')} of weight zero."),
            (treatment.imputed, f"Used the mean for {count(treatment.imputed, 'missing value')}."),
        ]
        notes = [note for number, note in changes if number]
        for reason in dict.fromkeys(excluded.values()):
            names = [name for name, why in excluded.items() if why == reason]
            notes.append(f"Excluded as {reason}: {listing(names)}.")
        return [*notes, *self._context.notes]


def _shield_public_members(cls: type) -> None:
    """Make the public methods and properties of a result run `with_default_settings`."""
    for name, member in list(vars(cls).items()):
        if name.startswith("_"):
            continue
        if inspect.isfunction(member):
            setattr(cls, name, with_default_settings(member))
        elif isinstance(member, property) and member.fget:
            setattr(cls, name, member.getter(with_default_settings(member.fget)))
        elif isinstance(member, cached_property):
            member.func = with_default_settings(member.func)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a result that `save` wrote. The file is plain JSON, and reading it runs no code.

    Returns:
        The result that was saved, with the members that it had.

    >>> import jaxpic, tempfile
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     jaxpic.pic(X, y).save(f"{folder}/result.json")
    ...     jaxpic.load(f"{folder}/result.json").size
    6
    """
    return storage.read(path, FORMAT, Result._kinds, "result", MIGRATIONS)


def make_frame(columns: dict[str, Any], backend: str) -> Any:
    """Make a data frame. "auto" means pandas, or polars if only that is installed."""
    check_choice("backend", backend, ["auto", "pandas", "polars"])
    if backend == "auto":
        backend = "polars" if find_spec("polars") and not find_spec("pandas") else "pandas"
    return nw.from_dict(columns, backend=import_extra(backend, backend, "to_frame")).to_native()
