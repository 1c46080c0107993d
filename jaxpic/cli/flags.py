"""The flags that `select`, `discover` and `scan` share, and their meaning as Python's options."""

import argparse
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import Any

import jax

from jaxpic.core.families import FAMILIES
from jaxpic.core.families.glm import Family
from jaxpic.core.options import check_count, check_level
from jaxpic.core.references import DRAWS
from jaxpic.inputs.schema import Schema
from jaxpic.inputs.tables import Table
from jaxpic.readers.dialect import Dialect
from jaxpic.readers.layout import clean_name
from jaxpic.readers.plink import Filters
from jaxpic.readers.regions import parse_region
from jaxpic.readers.request import GROUPING_ROLES, Request

MANY: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
NAME: dict[str, Any] = {"type": clean_name, "metavar": "NAME"}
FILE: dict[str, Any] = {"type": Path, "metavar": "FILE"}
REGION = "use only the variants of a chromosome or a stretch, such as 7:1000000-2000000 or 7:1-2Mb"
ALPHA = "on pure noise, the most that the chance of any signal can be"
FURTHER = "also report further signals, marked as not sure, at this false discovery rate"
_PASSED_ON = (
    "key fdr alpha coverage n_permutations draws adjust reference statistic path max_steps "
    "exhaustive devices checkpoint curves interactions"
)
_ROLES = {
    "weights": "the rows' precisions",
    "offset": "a known part of the linear predictor, such as the log of the exposure",
    "blocks": "strata, such as sites; rows are permuted only within them",
    "clusters": "labels for rows that depend on each other, such as one person's visits",
}
_FAMILY_FLAGS = {
    "dispersion": "negative_binomial",
    "status": "cox",
    "start": "cox",
    "levels": "ordinal",
}


def add_inputs(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Add the flags that name and describe input files. Return their group, for a command's own."""
    group = parser.add_argument_group("input")
    add = group.add_argument
    formats = (
        "a table (CSV or TSV, also gzipped; .xlsx; Parquet), .npy, .raw, or one or more files of "
        "genotypes (.bed, .pgen, VCF or BCF)"
    )
    add("data", type=Path, nargs="+", metavar="DATA", help=formats)
    covariates = "tables of covariates, with a row or a column per sample; always in the model"
    add("--covar", **MANY | FILE, help=covariates)
    chosen = "the columns of --covar to use, or without it the columns of the data to adjust for"
    add("--covar-name", **MANY | NAME, help=chosen)
    add("--sheet", metavar="NAME", help="the sheet to read of a workbook")
    add("--drop", **MANY | NAME, help="columns to leave out")
    add("--categorical", **MANY | NAME, help="columns whose numbers are labels")
    first = "the level of a factor with which its others are compared, such as arm=placebo"
    add("--baseline", **MANY, type=_name_and_level, metavar="NAME=LEVEL", help=first)
    add("--encoding", help="of a text file that is not Unicode, such as cp1252")
    add("--decimal", choices=[".", ","], metavar="MARK", help="where 1.234 or 1,234 is in doubt")
    listed = "use only the samples that are listed, a line for each: IID, or FID and IID"
    add("--samples", **FILE, help=listed)
    ranks = "replace each response by the normal quantiles of its ranks"
    add("--inverse-normal", action="store_true", help=ranks)
    related = (
        "allow for related samples with a mixed model: a matrix from GEMMA, GCTA or PLINK 2, other "
        "genotypes to compute it from, or 'auto' for all the variants of DATA"
    )
    add("--kinship", metavar="FILE", help=related)
    add = parser.add_argument_group("variants of genotypes").add_argument
    add("--region", help=REGION)
    add("--extract", **MANY | FILE, help="use only the variants whose IDs are listed")
    add("--exclude", **MANY | FILE, help="leave out the variants whose IDs are listed")
    add("--maf", type=float, metavar="F", help="leave out minor allele frequencies below F")
    add("--mac", type=int, metavar="N", help="leave out minor allele counts below N")
    return group


def _name_and_level(text: str) -> tuple[str, str]:
    name, _, level = text.partition("=")
    if not (name and level):
        raise argparse.ArgumentTypeError(f"{text!r} is not a column and a level, like arm=placebo")
    return name, level


def add_selection(parser: argparse.ArgumentParser, discovers: bool) -> argparse._ArgumentGroup:
    """Add the flags of the model and the test. Return their group, for a command's own."""
    alpha = 0.05 if discovers else 0.2
    draws = ["auto", *DRAWS] if discovers else [*DRAWS]
    group = parser.add_argument_group("selection")
    add = group.add_argument
    add("--alpha", type=float, default=alpha, help=f"{ALPHA}; default %(default)s")
    add("--n-permutations", type=int, default=1000, metavar="N", help="default 1000")
    derived = (
        "'structured' derives all the permutations from a few dozen, which is as valid and far "
        f"quicker on large data; default {draws[0]}"
    )
    add("--draws", choices=draws, help=derived)
    add("--key", type=int, default=0, help="the random seed; default 0")
    add("--family", choices=[*FAMILIES], help="the kind of response")
    add("--event", metavar="LABEL", help="the label that counts as the event")
    add("--levels", nargs="+", metavar="LABEL", help="for ordinal: the grades, from lowest up")
    add("--dispersion", type=float, help="of the negative binomial; by default it is estimated")
    add("--keep", **MANY | NAME, help="columns that are always in the model, such as a treatment")
    together = "columns that enter together"
    add("--group", nargs="+", action="append", default=[], **NAME, help=together)
    for role, meaning in _ROLES.items():
        add(f"--{role}", **NAME, help=f"the column of {meaning}")
    gaps = "for a missing value: stop, drop its row, or use the mean, as genotypes always do"
    add("--missing", choices=["raise", "drop", "mean"], default="raise", help=gaps)
    add("--max-steps", type=int, metavar="K", help="the most variables to select")
    return group


def add_variants_and_sets(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--variants", **FILE, help="save a row per variant, for R's coloc, as TSV or .parquet")
    add("--sets", **FILE, help="save a row per member of a credible set, as TSV or .parquet")


def add_plots(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--plot", **FILE, help="save the plot of all variants as .png, .svg or .pdf")
    add("--locus-plot", **FILE, help="save the plot of the variants around each signal likewise")


def add_running(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("running").add_argument
    add("--devices", type=lambda s: int(s) if s.isdigit() else s, help="how many to use, or 'all'")
    add("--quiet", action="store_true", help="show no progress")
    add = parser.add_argument_group("several hosts").add_argument
    add("--distributed", action="store_true", help="join the job's other hosts; use all devices")
    add("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    add("--num-processes", type=int, metavar="N")
    add("--process-id", type=int, metavar="I", help="from 0 to N - 1")
    add("--local-devices", type=int, nargs="+", metavar="ID", help="the GPUs of this process")


def check(options: argparse.Namespace) -> str | Family | None:
    """Refuse values and combinations that no file could make right, and return the family."""
    for level in "alpha", "coverage", "fdr":
        if vars(options).get(level) is not None:
            check_level(f"--{level}", vars(options)[level])
    check_count("--n-permutations", options.n_permutations, 1)
    for flag, owner in _FAMILY_FLAGS.items():
        if vars(options).get(flag) is not None and options.family != owner:
            raise ValueError(f"--{flag} goes with --family {owner}. Pass both, or neither.")
    if options.maf is not None and not 0 <= options.maf <= 0.5:
        raise ValueError(f"--maf must be from 0 to 0.5, not {options.maf:g}.")
    if options.mac is not None:
        check_count("--mac", options.mac, 0)
    if options.inverse_normal and options.family not in (None, "gaussian"):
        raise ValueError(f"--inverse-normal does not go with --family {options.family}. Drop one.")
    if options.dispersion is not None:
        return Family.negative_binomial(options.dispersion)
    return options.family


def as_request(
    options: argparse.Namespace, family: str | Family | None, targets: Iterable[str] = ()
) -> Request:
    """Collect the flags that concern the input. `targets` are the responses of a scan."""
    given = vars(options)
    roles = {role: given[role] for role in (*_ROLES, "status", "start") if given.get(role)}
    baselines = dict(options.baseline)
    categorical = list(dict.fromkeys([*options.categorical, *baselines]))
    used = [*options.keep, *categorical, *roles.values(), *chain(*options.group)]
    used += [*options.covar_name, *filter(None, [options.target, *targets])]
    dialect = Dialect(
        encoding=options.encoding,
        decimal=options.decimal,
        categorical=categorical,
        drop=options.drop,
        used=used,
        sheet=options.sheet,
        as_text=[roles[role] for role in GROUPING_ROLES if role in roles],
        labels=[*filter(None, [options.event]), *(options.levels or ())],
        labelled=roles.get("status", options.target),
    )
    return Request(
        data=options.data,
        pheno=options.pheno,
        target=options.target,
        roles=roles,
        keep=options.keep,
        family=family,
        missing=options.missing,
        dialect=dialect,
        covar=options.covar,
        covar_name=options.covar_name,
        filters=Filters(
            extract=options.extract,
            exclude=options.exclude,
            maf=options.maf,
            mac=options.mac,
            region=None if options.region is None else parse_region(options.region),
        ),
        samples=options.samples,
        kinship=options.kinship,
        inverse_normal=options.inverse_normal,
        event=options.event,
        levels=options.levels,
        baselines=baselines,
    )


def method_options(options: argparse.Namespace, X: Table) -> dict[str, Any]:
    """The options of a method that depend on no file but for the names of X's columns."""
    given = vars(options)
    return {name: given[name] for name in _PASSED_ON.split() if given.get(name) is not None} | {
        "groups": _group_labels(Schema(X.shape[1], X.names), options.group),
        "progress": is_first_host(options) and not options.quiet,
    }


def _group_labels(schema: Schema, groups: list[list[str]]) -> list[str | None] | None:
    """Turn the lists of --group into a label per column, as `groups` expects."""
    labels: list[str | None] = [None] * schema.n_columns
    for group in groups:
        for j in schema.positions("--group", group):
            if labels[j]:
                raise ValueError(f"{schema.name(j)!r} is in two groups. Put it in one.")
            labels[j] = "+".join(group)
    return labels if groups else None


def join_hosts(options: argparse.Namespace) -> None:
    """Under Slurm or Open MPI, JAX finds whichever of the flags are left out."""
    given = options.coordinator, options.num_processes, options.process_id, options.local_devices
    if not options.distributed:
        if any(value is not None for value in given):
            raise ValueError("The flags for several hosts need --distributed. Add it.")
        return
    try:
        jax.distributed.initialize(*given)
    except ValueError as error:
        raise ValueError(
            f"--distributed could not start: {str(error).rstrip('.')}. Outside Slurm and Open MPI, "
            "pass --coordinator, --num-processes and --process-id."
        ) from None
    options.devices = options.devices or "all"


def is_first_host(options: argparse.Namespace) -> bool:
    """Whether this is the process that shows progress and writes the outputs."""
    return not options.distributed or jax.process_index() == 0
