"""The data of a scan: one X, many responses, and the window of X that each is tested against."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxpic.core.families import FAMILIES
from jaxpic.core.families.model import Model
from jaxpic.inputs import tables
from jaxpic.inputs.alignment import align_rows
from jaxpic.inputs.arrays import count
from jaxpic.inputs.checked import Inputs, check_inputs
from jaxpic.inputs.columns import Column, as_name, is_missing
from jaxpic.inputs.design import Design
from jaxpic.inputs.labelled import columns_of
from jaxpic.inputs.response import observe, read_vectors
from jaxpic.inputs.schema import Schema
from jaxpic.inputs.sources import Source
from jaxpic.inputs.terms import Terms
from jaxpic.inputs.types import ArrayLike, Label, TableLike, Vector
from jaxpic.inputs.variants import Regions

VECTORS = ("weights", "offset", "blocks", "clusters")


@dataclass(frozen=True)
class ScanInputs:
    shared: Inputs  # X on the rows that any response may use. Its y only stands in.
    responses: tables.Table
    windows: np.ndarray  # (m, 2) each response's first column of X, and the one after its last
    vectors: dict[str, Column]  # weights and the like, for all the rows of X
    regions: Regions | None = None  # of the responses, if their windows came with them

    @cached_property
    def names(self) -> tuple[str, ...]:
        return self.responses.names or tuple(f"y{j}" for j in range(len(self.windows)))

    def window(self, j: int) -> range:
        """Response j's window in design columns."""
        return range(*np.searchsorted(self.shared.design.schema.owners, self.windows[j]))

    def columns(self, j: int) -> np.ndarray:
        """The columns of X that response j may use: the kept ones, and its window's whole terms."""
        columns = np.arange(*self.windows[j])
        codes = self.shared.terms.codes
        columns = columns if codes is None else np.flatnonzero(np.isin(codes, codes[columns]))
        return np.union1d(columns, np.array(self.shared.keep, int))

    def response(self, j: int) -> Column:
        """Its values in all the rows of X."""
        return self.responses._replace(names=self.names).read(j)

    def for_response(self, model: Model, y: Column, event: Label | None) -> Inputs:
        """The inputs of one response, on the rows that have it. An error says why it has none."""
        design = self.shared.design
        treatment = self.shared.treatment
        rows = design.rows[~is_missing(y.values[design.rows])]
        if not len(rows):
            others = " that is analysed" * (len(design.rows) < len(y.values))
            raise ValueError(f"It is missing in every row{others}.")
        if len(rows) < (needed := len(self.shared.kept_columns) + 3):
            raise ValueError(f"It has {count(len(rows), 'value')}, and the model needs {needed}.")
        vectors = self.vectors | read_vectors(model, len(y.values), y=y)
        return replace(
            self.shared,
            design=design if len(rows) == len(design.rows) else replace(design, rows=rows),
            observed=observe(model, rows, vectors, event),
            treatment=replace(treatment, dropped=treatment.dropped + len(design.rows) - len(rows)),
        )


def check_scan_inputs(X: TableLike, Y: TableLike, windows: ArrayLike, **options: Any) -> ScanInputs:
    """Validate what all responses share. `options` are those of `check_inputs`."""
    per_row = {name: options[name] for name in (*VECTORS, "covariates")}
    table, aligned = align_rows(X, {"Y": Y, **per_row}, options["missing"])
    responses = _read_responses(aligned.pop("Y"))
    options |= aligned
    given = {name: options[name] for name in VECTORS}
    table, named = tables.split_named(table, given, options["keep"])
    options |= named
    n, p = table.shape
    rows, m = responses.shape
    if rows != n:
        remedy = "Pass Y.T, with a column per response." if m == n else "Pass one row for each."
        raise ValueError(f"X has {count(n, 'row')} but Y has {rows:,}. {remedy}")
    if m == 0:
        raise ValueError("Y has no columns. Pass at least one response.")
    shared = check_inputs(FAMILIES["gaussian"], table, np.arange(n, dtype=float), **options)
    _require_finite(shared.design)
    vectors = read_vectors(None, n, **named)
    windows, regions = _split_window_table(windows, responses)
    return ScanInputs(shared, responses, _read_windows(windows, responses, p), vectors, regions)


def _require_finite(design: Design) -> None:
    """Now, because a job may run for hours before it reaches a bad column."""
    source = design.source
    is_safe = source and (source.kind == "genotypes" or source.dtype.kind in "biu")
    for columns, values in design.slabs(source.shape[1] if source and is_safe else 0):
        bad = np.isinf(values) if design.impute else ~np.isfinite(values)
        for j in columns[bad.any(axis=1)][:1]:
            raise design.not_finite_error(design.schema.design_columns([j])[0])


def _read_responses(Y: TableLike) -> tables.Table:
    if Y is None or isinstance(Y, str):
        raise TypeError(f"Y must be a table with a column per response, not {Y!r}.")
    try:
        if isinstance(Y, Mapping):
            return _from_columns(Y)
        if tables.is_one_column(Y):
            return _from_columns({getattr(Y, "name", None) or "y0": Y})
        return tables.as_table(Y)
    except (TypeError, ValueError) as error:  # The readers' errors speak of X.
        text = re.sub(r"\bX\b", "Y", str(error))
        raise type(error)(text.replace("p columns", "a column per response")) from None


def _from_columns(Y: Mapping[Hashable, Vector]) -> tables.Table:
    """The columns are read later, where a bad one is only skipped."""
    names = tables.distinct(Y)
    columns = list(Y.values())
    shapes = [np.shape(column) for column in columns]
    for name, shape in zip(names, shapes, strict=True):
        if len(shape) != 1 or shape != shapes[0]:
            raise ValueError(f"Response {name!r} has shape {shape}. Give each one value per row.")
    return tables.Table((shapes[0][0] if Y else 0, len(names)), names, None, columns.__getitem__)


def _split_window_table(
    windows: ArrayLike, responses: tables.Table
) -> tuple[ArrayLike, Regions | None]:
    """The windows and the regions in a table such as that of `cis_windows`, in the order of Y."""
    columns = columns_of(windows)
    if not columns.keys() >= {"first", "last", "chromosome", "start", "end"}:
        return windows, None
    table = {title: np.asarray(column) for title, column in columns.items()}
    if "response" in table and responses.names:
        row_of = {as_name(name): i for i, name in enumerate(table["response"].tolist())}
        for name in (name for name in responses.names if name not in row_of):
            raise ValueError(f"windows has no row for the response {name!r}. Leave it out of Y.")
        rows = [row_of[name] for name in responses.names]
        table = {title: column[rows] for title, column in table.items()}
    regions = Regions(
        chromosomes=tuple(map(str, table["chromosome"])),
        starts=tuple(map(int, table["start"])),
        ends=tuple(map(int, table["end"])),
    )
    return np.column_stack([table["first"], table["last"]]), regions


def _read_windows(windows: ArrayLike, responses: tables.Table, p: int) -> np.ndarray:
    m = responses.shape[1]
    names = responses.names
    if windows is None:
        return np.tile([0, p], (m, 1))
    index = getattr(windows, "index", None)
    labels = () if index is None or callable(index) else tuple(map(as_name, index))
    is_numbered = labels == tuple(map(str, range(m)))  # as a frame is by default
    misplaced = {label for label, name in zip(labels, names or (), strict=False) if label != name}
    if misplaced.intersection(names or ()) and not is_numbered:
        raise ValueError("The index of windows is not in Y's order. Pass windows.loc[Y.columns].")
    try:
        ends = np.asarray(windows, float)
    except (TypeError, ValueError):
        ends = np.zeros(0)
    if ends.shape != (m, 2):
        raise ValueError(
            f"windows must be numbers of shape ({m}, 2): for each response, its first column of X "
            "and the one after its last."
        )
    is_bad = (ends < 0) | (ends > p) | (ends != np.floor(ends))
    if is_bad.any():
        j = int(np.argmax(is_bad.any(axis=1)))
        raise ValueError(
            f"The window of response {names[j] if names else j!s} is {ends[j, 0]:.15g} to "
            f"{ends[j, 1]:.15g}. Give positions of columns, from 0 to {p:,}; np.searchsorted finds "
            "them from base pairs."
        )
    return ends.astype(int)


def narrow(inputs: Inputs, columns: np.ndarray) -> Inputs:
    """The inputs as if X had only these `columns`, which are sorted and include the kept ones."""
    design = inputs.design
    terms = inputs.terms
    if len(columns) == design.schema.n_columns:
        return inputs
    places = {j: i for i, j in enumerate(columns.tolist())}
    factors = [
        replace(factor, column=places[factor.column])
        for factor in design.schema.factors
        if factor.column in places
    ]
    schema = Schema(len(columns), tuple(map(design.schema.name, places)), tuple(factors))
    width = design.source_width
    source = design.source and _part_of(design.source, columns[columns < width])
    matrix = design.matrix[:, columns[columns >= width] - width]
    return replace(
        inputs,
        design=Design(schema, matrix, source, design.rows, design.impute),
        terms=Terms(schema, None if terms.codes is None else terms.codes[columns], terms.labels),
        keep=tuple(places[j] for j in inputs.keep),
        excluded={places[j]: why for j, why in inputs.excluded.items() if j in places},
    )


def _part_of(source: Source, columns: np.ndarray) -> Source:
    def packed(wanted: np.ndarray) -> np.ndarray:
        assert source.packed
        return source.packed(np.where(wanted < 0, -1, columns[wanted]))

    def slab(first: int, last: int) -> np.ndarray:
        return source.read(columns[first:last])

    shape = source.shape[0], len(columns)
    return Source(shape, source.dtype, slab, source.kind, packed=source.packed and packed)
