"""What pandas, xarray and other frames say about whose row is whose."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jaxpic.inputs.arrays import as_array, is_numeric
from jaxpic.inputs.columns import label, read_column
from jaxpic.inputs.disguises import names_identifier
from jaxpic.inputs.pairing import Identifiers
from jaxpic.inputs.types import TableLike, Vector
from jaxpic.inputs.xarrays import is_data_array, labels_along

if TYPE_CHECKING:
    import pandas

# An unnamed index of integers may be what filtering left of the row numbers of a table that was up
# to this many times as long.
_LONGEST_ORIGINAL = 10


class Identified(NamedTuple):
    """An argument that names its samples."""

    identifiers: Identifiers
    values: TableLike  # the argument, without any columns that held the identifiers


def is_pandas(value: object) -> bool:
    """Whether `value` is a series or a frame of pandas, or of a library that imitates it."""
    kinds = nw.dependencies
    return kinds.is_pandas_like_dataframe(value) or kinds.is_pandas_like_series(value)


def row_index(value: TableLike) -> "pandas.Index | None":
    """Return the labels of the rows of a pandas or xarray object, and None for any other."""
    if is_pandas(value):
        return value.index
    if is_data_array(value) and value.ndim > 0:
        index = labels_along(value, axis=0)
        return None if index is None or is_default_index(index) else index
    return None


def is_default_index(index: "pandas.Index") -> bool:
    """Whether the index is the 0, 1, 2, ... that pandas gives to rows without labels."""
    if index.name is not None or index.dtype.kind not in "iu":
        return False
    return np.array_equal(index, np.arange(len(index)))


def index_identifiers(name: str, index: "pandas.Index | None") -> Identifiers | None:
    """The samples that an index names, by IID or by FID and IID. None if it names none."""
    if index is None or is_default_index(index):
        return None
    if index.nlevels == 1:
        return Identifiers(name, _as_text(index))
    return _from_levels(name, index, Identifiers(name, []))


def take_rows(value: TableLike, rows: np.ndarray) -> TableLike:
    """Return these rows of a column, a frame or a dict of columns, with their types unchanged."""
    if is_pandas(value):
        return value.iloc[rows]
    if is_data_array(value):
        return value[rows]
    if isinstance(value, Mapping):
        return {name: take_rows(column, rows) for name, column in value.items()}
    native = nw.from_native(value, eager_only=True, allow_series=True, pass_through=True)
    if isinstance(native, nw.DataFrame | nw.Series):
        return native[rows].to_native()
    return (value if hasattr(value, "categories") else as_array("A column", value))[rows]


def identify(name: str, value: TableLike, samples: Identifiers) -> Identified | None:
    """Find which of the `samples` each row of an argument is, from a column or else its index.

    Returns None if nothing identifies the rows.
    """
    if found := _from_columns(name, value, samples):
        return found
    index = row_index(value)
    if index is None:
        return None
    if index.nlevels > 1:
        return Identified(_from_levels(name, index, samples), value)
    if _numbers_rows(name, index, samples):
        return None
    return Identified(Identifiers(name, _as_text(index)), value)


def _numbers_rows(name: str, index: "pandas.Index", samples: Identifiers) -> bool:
    """Whether an index holds only row numbers, such as filtering or sorting a frame leaves.

    Where the samples' identifiers are small numbers too, the two may be impossible to tell apart.
    That is an error.
    """
    if index.name is not None or index.dtype.kind not in "iu" or not len(index):
        return False
    labels = set(_as_text(index))
    is_default = is_default_index(index)
    if is_default and hasattr(index, "step"):  # A RangeIndex, which the user did not choose.
        return True
    if labels == set(samples.iids):
        return False
    if is_default:
        return True
    unpadded = {iid.lstrip("0") or "0" for iid in samples.iids}
    if labels.isdisjoint(unpadded):
        return True
    if index.max() < _LONGEST_ORIGINAL * max(len(index), len(samples)):
        raise ValueError(
            f"The index of {name} may hold row numbers or the IDs of {samples.where}. Pass "
            f'{name}.rename_axis("IID") to match rows by it, or {name}.reset_index(drop=True) to '
            "pair them by position."
        )
    return False


def _from_levels(name: str, index: "pandas.Index", samples: Identifiers) -> Identifiers:
    """Read an index of several levels, such as FID and IID."""
    levels = [_as_text(index.get_level_values(k)) for k in range(index.nlevels)]
    by_role = {_role(title): level for title, level in zip(index.names, levels, strict=True)}
    if "IID" in by_role:
        return Identifiers(name, by_role["IID"], fids=by_role.get("FID"), sids=by_role.get("SID"))
    # The last level wins a tie, since a family is often named after its only member.
    iids = max(reversed(levels), key=lambda level: _n_shared(level, samples))
    has_families = iids is not levels[0] and not set(levels[0]).isdisjoint(samples.fids or ())
    return Identifiers(name, iids, fids=levels[0] if has_families else None)


def _from_columns(name: str, value: TableLike, samples: Identifiers) -> Identified | None:
    """Take the identifiers out of a frame or a dict that has a column of them."""
    columns = _possible_identifiers(value)
    by_role = {_role(title): title for title in columns}

    def text(title: object) -> list[str]:
        return _as_text(read_column(name, columns[title], dates=True).values)

    if "IID" not in by_role:
        shared = {title: _n_shared(text(title), samples) for title in columns}
        shared.pop(by_role.get("FID"), None)
        best = max(shared, key=shared.__getitem__, default=None)
        if best is None or 2 * shared[best] <= min(len(samples), len(columns[best])):
            return None
        by_role.pop(_role(best), None)
        by_role["IID"] = best
    titles = {role: by_role[role] for role in ("FID", "IID", "SID") if role in by_role}
    identifiers = Identifiers(
        where=name,
        iids=text(titles["IID"]),
        fids=text(titles["FID"]) if "FID" in titles else None,
        sids=text(titles["SID"]) if "SID" in titles else None,
    )
    return Identified(identifiers, _without_columns(name, value, [*titles.values()], identifiers))


def beside_identifiers(frame: TableLike) -> Vector:
    """Return the one column of a frame whose others all identify its rows, or else the frame.

    This serves a look at y's values before its rows are matched.
    """
    columns = columns_of(frame)
    rest = [title for title in columns if not is_identifier_title(title)]
    if len(rest) > 1:
        rest = [title for title in rest if not _holds_distinct_text(columns[title])]
    return columns[rest[0]] if len(rest) == 1 else frame


def columns_of(value: TableLike) -> dict[object, Vector]:
    """The columns of a frame or a dict, by their titles. Anything else has none."""
    if isinstance(value, Mapping) or nw.dependencies.is_pandas_like_dataframe(value):
        return dict(value.items())
    frame = nw.from_native(value, eager_only=True, pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        return {}
    return {column.name: column.to_native() for column in frame.iter_columns()}


def _possible_identifiers(value: TableLike) -> dict[object, Vector]:
    """The columns that hold text or are named as identifiers, if there are several columns."""
    columns = columns_of(value)
    if len(columns) < 2:
        return {}
    return {
        title: column
        for title, column in columns.items()
        if is_vector(column) and (is_identifier_title(title) or _starts_with_text(column))
    }


def is_vector(value: TableLike) -> bool:
    """Whether `value` has one axis. An array with a shape is not read to find out."""
    return (len(value.shape) if hasattr(value, "shape") else np.ndim(value)) == 1


def is_identifier_title(title: object) -> bool:
    return _role(title) in ("FID", "IID", "SID") or names_identifier(str(title))


def _starts_with_text(column: Vector) -> bool:
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, np.dtype) and is_numeric(dtype):  # A scan's Y has thousands of these.
        return False
    return any(isinstance(item, str | bytes) for item in np.asarray(column[:8]))


def _holds_distinct_text(column: Vector) -> bool:
    return _starts_with_text(column) and 2 * len(set(np.asarray(column))) > len(column)


def _without_columns(
    name: str, value: TableLike, titles: list[object], identifiers: Identifiers
) -> TableLike:
    if isinstance(value, Mapping):
        rest = {title: column for title, column in value.items() if title not in titles}
        for title, column in rest.items():
            if np.shape(column) != (len(identifiers),):
                raise ValueError(
                    f"{name} has {len(identifiers):,} IDs, but its column {title!r} has shape "
                    f"{np.shape(column)}. Pass one value per row."
                )
        return rest
    if is_pandas(value):
        return value.drop(columns=titles)
    return nw.from_native(value, eager_only=True).drop([*map(str, titles)]).to_native()


def _role(title: object) -> str:
    """The title as PLINK would spell it, so that "#iid" gives "IID"."""
    return str(title).removeprefix("#").upper()


def _n_shared(labels: list[str], samples: Identifiers) -> int:
    return len(set(labels).intersection(samples.iids))


def _as_text(labels: Vector) -> list[str]:
    return [label(item) for item in labels.tolist()]
