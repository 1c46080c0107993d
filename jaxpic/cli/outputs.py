"""The files that a command writes: checking them before its work starts, and saving some."""

import argparse
import io
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from jaxpic.core.options import check_choice
from jaxpic.inputs.cautions import import_extra, warn
from jaxpic.inputs.genotypes import companions
from jaxpic.readers.request import Request
from jaxpic.results.coloc import set_table, variant_table
from jaxpic.results.discover import DiscoverSelection
from jaxpic.results.infer import InferSelection
from jaxpic.results.replace import check_writable, replace_file
from jaxpic.results.scan import Scan
from jaxpic.results.selection import Selection
from jaxpic.results.tsv import write_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_INDEXES = ".tbi", ".csi", ".pgi"  # An index is named after its file, plus one of these.
_MOST_LOCI = 6
_NOT_TSV = ".json", ".csv", ".xlsx", ".gz", ".bgz", ".bz2", ".xz", ".zst"


def check_outputs(request: Request, outputs: Iterable[Path | None], *plots: Path | None) -> None:
    """Make sure that each output can be written, and overwrites no input and no other output."""
    matrices = request.kinship_files
    beside = [other for path in (*request.data, *matrices) for other in companions(path)]
    beside += [Path(f"{path}{end}") for path in request.files for end in _INDEXES]
    taken = set(map(_identity, [*request.files, *matrices, *beside]))
    for path in filter(None, (*outputs, *plots)):
        check_writable(path)
        if _identity(path) in taken:
            raise ValueError(
                f"{path} is named twice, and would be overwritten. Choose another name."
            )
        taken.add(_identity(path))
    for plot in filter(None, plots):
        check_choice("The suffix of --plot", plot.suffix.lower(), [".png", ".svg", ".pdf"])
        import_extra("matplotlib", "matplotlib", "--plot").use("agg")


def check_table_formats(paths: Iterable[Path | None]) -> None:
    """Make sure that each name fits TSV or Parquet, and that Parquet can be written."""
    for path in filter(None, paths):
        if path.suffix.lower() in _NOT_TSV:
            raise ValueError(f"{path} would hold plain TSV. End its name in .tsv or .parquet.")
        if path.suffix.lower() == ".parquet":
            import_extra("pyarrow.parquet", "pyarrow", "Parquet")


def save_variants_and_sets(result: DiscoverSelection | Scan, options: argparse.Namespace) -> None:
    """Write the tables of --variants and --sets, if they were asked for."""
    if options.variants:
        write_table(options.variants, variant_table(result))
    if options.sets:
        write_table(options.sets, set_table(result))


def save_plots(result: Selection, options: argparse.Namespace) -> None:
    """Write the figures that were asked for."""
    if options.plot:
        save_plot(result.plot(), options.plot)
    if vars(options).get("effects_plot") and isinstance(result, DiscoverSelection | InferSelection):
        save_plot(result.plot_effects(), options.effects_plot)
    if options.locus_plot and isinstance(result, DiscoverSelection):
        places = [k for k, signal in enumerate(result._signals) if signal._locus]
        if len(places) > _MOST_LOCI or not places:
            drawn = f"the first {_MOST_LOCI} signals" if places else "all variants: no signal"
            warn(f"{options.locus_plot} shows {drawn}.")
        drawing = _draw_loci(result, places[:_MOST_LOCI]) if places else result.plot()
        save_plot(drawing, options.locus_plot)


def _draw_loci(result: DiscoverSelection, places: list[int]) -> "Axes":
    """A panel for the signal at each of these `places`. It returns the last."""
    pyplot = import_extra("matplotlib.pyplot", "matplotlib", "--locus-plot")
    size = len(places)
    panels = pyplot.subplots(size, figsize=(8, 3.6 * size), layout="constrained", squeeze=False)[1]
    for k, (ax,) in zip(places, panels, strict=True):
        ax.spines[["top", "right"]].set_visible(False)
        result.plot_locus(k, ax=ax)
    return ax


def save_plot(ax: "Axes | Figure", path: Path) -> None:
    """Save the figure of `ax` in the format that the suffix of `path` names."""
    figure = ax.figure.figure  # The first may be a part of a figure, and the second is the whole.
    content = io.BytesIO()
    figure.savefig(content, format=path.suffix.lower().removeprefix("."), dpi=150)
    replace_file(path, content.getvalue())


def _identity(path: Path) -> object:
    """A value that is equal for all the paths of one file, including links to it."""
    path = path.expanduser().resolve()
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else path
