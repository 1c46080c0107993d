"""Reading the files of --covar, and finding the table that has each named column."""

from dataclasses import replace

import numpy as np

from jaxpic.core.options import suggestion
from jaxpic.inputs.arrays import listing
from jaxpic.inputs.cautions import warn
from jaxpic.readers import samples
from jaxpic.readers.matching import Data, in_order
from jaxpic.readers.request import Request
from jaxpic.readers.samples import SampleSheet
from jaxpic.readers.sheet import Sheet


def locate_columns(
    request: Request, data: Data, phenotypes: SampleSheet, target: str
) -> tuple[dict[str, SampleSheet], list[str]]:
    """Return the table in which each column's name is found, and the covariates' names."""
    offered: dict[str, SampleSheet] = {}
    for path in request.covar:
        dialect = replace(request.dialect, drop=())
        table = in_order(samples.read_samples(path, None, dialect, data.keys, "COVAR"), data)
        for name in table.variables:
            if name in data.id_columns:
                continue
            if name in offered or (name in data.candidates and path != data.path):
                other = offered[name].path if name in offered else data.path
                if not request.covar_name or name in request.covar_name:
                    raise ValueError(
                        f"{other} and {path} both have a column {name!r}. Rename one, or choose "
                        "the covariates with --covar-name. A column of IDs is named IID or ID."
                    )
            elif not table.has_header and np.all(table.columns[name].values == 1):
                warn(f"Left out {name} of {path}, a column of ones. An intercept is always fitted.")
                continue
            offered[name] = table
    tables = [*filter(None, [data.table]), phenotypes]
    if not request.covar:  # As in PLINK, --covar-name then names columns beside the response.
        offered = {name: table for table in tables for name in table.variables}
    chosen = _choose_covariates(request, offered, target)
    table_of = offered | {name: table for table in tables for name in table.columns}
    table_of |= {name: offered[name] for name in chosen}
    everything = Sheet(phenotypes.path, {n: t.columns[n] for n, t in table_of.items()})
    for role, name in request.roles.items():
        everything.require(f"--{role}", name)
    for name in request.dialect.categorical:
        everything.require("--baseline" if name in request.baselines else "--categorical", name)
    return table_of, chosen


def _choose_covariates(request: Request, offered: dict[str, SampleSheet], target: str) -> list[str]:
    """Apply --covar-name, which as in PLINK takes lists with commas and ranges like PC1-PC10."""
    names = list(offered)
    chosen = []
    if request.covar and not request.covar_name:
        chosen = [name for name in names if name not in (target, *request.roles.values())]
        if not chosen:
            raise ValueError(f"{request.covar[0]} has no covariates. Check the file.")
    for entry in request.covar_name:
        for item in [entry] if entry in offered else filter(None, entry.split(",")):
            first, _, last = item.partition("-")
            if item in offered:
                chosen.append(item)
            elif first in offered and last in offered and names.index(first) < names.index(last):
                chosen += names[names.index(first) : names.index(last) + 1]
            else:
                hint = suggestion(item, names) or f" There are {listing(names, 8)}."
                where = "--covar" if request.covar else "the data"
                raise ValueError(f"--covar-name names {item!r}, which is not in {where}.{hint}")
    if target in chosen:
        raise ValueError(f"{target!r} is the response. Leave it out of --covar-name.")
    return chosen
