"""Checking the files that a command will write, before its work starts."""

from collections.abc import Iterable
from pathlib import Path

from jaxpic.core.options import check_choice
from jaxpic.inputs.cautions import import_extra
from jaxpic.inputs.files.study import Request
from jaxpic.inputs.genotypes import companions
from jaxpic.results.storage import check_writable

_INDEXES = ".tbi", ".csi", ".pgi"  # An index is named after its file, plus one of these.


def check_outputs(request: Request, outputs: Iterable[Path | None], plot: Path | None) -> None:
    """Make sure that each output can be written, and overwrites no input and no other output."""
    beside = [other for path in request.data for other in companions(path)]
    beside += [Path(f"{path}{end}") for path in request.files for end in _INDEXES]
    taken = set(map(_identity, [*request.files, *beside]))
    for path in filter(None, (*outputs, plot)):
        check_writable(path)
        if _identity(path) in taken:
            raise ValueError(
                f"{path} is named twice, and would be overwritten. Choose another name."
            )
        taken.add(_identity(path))
    if plot:
        check_choice("The suffix of --plot", plot.suffix.lower(), [".png", ".svg", ".pdf"])
        import_extra("matplotlib", "matplotlib", "--plot").use("agg")


def _identity(path: Path) -> object:
    """A value that is equal for all the paths of one file, including links to it."""
    path = path.expanduser().resolve()
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else path
