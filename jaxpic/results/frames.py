"""Results as data frames, in whichever library is installed."""

from importlib.util import find_spec
from typing import Any

import narwhals.stable.v2 as nw

from jaxpic.core.options import check_choice
from jaxpic.inputs.cautions import import_extra


def make_frame(columns: dict[str, Any], backend: str) -> Any:
    check_choice("backend", backend, ["auto", "pandas", "polars"])
    if backend == "auto":
        backend = "polars" if find_spec("polars") and not find_spec("pandas") else "pandas"
    return nw.from_dict(columns, backend=import_extra(backend, backend, "to_frame")).to_native()
