"""Warnings that point at the user's line, and errors for extras that are not installed."""

import importlib
import inspect
import warnings
from pathlib import Path
from types import ModuleType

_PACKAGE = str(Path(__file__).parents[1] / "_")[:-1]


def warn(message: str) -> None:
    """Issue a UserWarning that points at the first caller outside this package."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


def import_extra(module: str, package: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say that `purpose` needs `package` installed."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"{purpose} needs {package}. Run: pip install {package}") from error
