"""The `jaxpic` command."""

import argparse
import io
import re
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from itertools import chain
from pathlib import Path
from typing import Any, NoReturn

import jax

from jaxpic.core.models.families import FAMILIES, Family
from jaxpic.core.options import check_choice, check_count, check_level
from jaxpic.datasets import diabetes
from jaxpic.inputs.arrays import Named
from jaxpic.inputs.cautions import import_extra
from jaxpic.inputs.files.delimited import clean_name
from jaxpic.inputs.files.sheet import Dialect
from jaxpic.inputs.files.study import Request, read_study
from jaxpic.inputs.schema import Schema
from jaxpic.methods.pic import pic
from jaxpic.results.report import printable
from jaxpic.results.storage import check_writable

_PASSED_ON = (
    "key alpha n_permutations adjust reference path max_steps exhaustive devices checkpoint"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxpic: error: {message}. See '{self.prog} --help'.\n")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="jaxpic", description="Variable selection that says how sure it is.")
    parser.add_argument("--version", action="version", version=f"jaxpic {version('jaxpic')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    commands.add_parser("demo", help="run PIC on the diabetes data").set_defaults(run=_demo)
    _describe_select(commands.add_parser("select", help="run PIC on a file", allow_abbrev=False))
    options = parser.parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _say("note", message)
            options.run(options)
    except KeyboardInterrupt:
        return 130
    except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
        _say("error", error)
        return 1
    return 0


def _describe_select(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(run=_select)
    names: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "NAME"}
    name: dict[str, Any] = {"type": clean_name, "metavar": "NAME"}
    file: dict[str, Any] = {"type": Path, "metavar": "FILE"}
    add = parser.add_argument_group("files").add_argument
    add("data", type=Path, metavar="DATA", help="CSV or TSV (also gzipped), Parquet, .npy or .bed")
    add("--target", **name, help="the response's column; for .bed, PHENO1 by default")
    add("--pheno", **file, help="for .npy and .bed: a table of the response and covariates")
    add("--output", **file, help="save the result as JSON")
    add("--plot", **file, help="save the plot as .png, .svg or .pdf")
    add("--checkpoint", **file, help="save each step here, and resume from it")
    add("--drop", **names | name, help="columns to leave out")
    add("--categorical", **names | name, help="columns whose numbers are labels")
    add("--encoding", help="of a text file that is not Unicode, such as cp1252")
    add("--decimal", choices=[".", ","], metavar="MARK", help="where 1.234 or 1,234 is in doubt")
    add = parser.add_argument_group("PIC").add_argument
    add("--alpha", type=float, default=0.2, help="default 0.2")
    add("--n-permutations", type=int, default=1000, metavar="N", help="default 1000")
    add("--key", type=int, default=0, help="the random seed; default 0")
    add("--family", choices=["gaussian", *FAMILIES, "negative_binomial"])
    add("--dispersion", type=float, help="of the negative binomial")
    add("--adjust", choices=["paired", "calibrated"], default="paired")
    add("--reference", choices=["permutation", "rotation"], default="permutation")
    add("--path", choices=["forward", "lars"], default="forward")
    add("--keep", **names | name, help="columns that are always in the model")
    add(
        "--group",
        nargs="+",
        action="append",
        default=[],
        **name,
        help="columns that enter together",
    )
    for role in "weights", "offset", "blocks":
        add(f"--{role}", **name, help=f"the column that holds the {role}")
    add("--missing", choices=["raise", "drop", "mean"], default="raise")
    add("--max-steps", type=int, metavar="K")
    add("--exhaustive", action="store_true", help="score every permutation at every step")
    add = parser.add_argument_group("running").add_argument
    add("--devices", type=lambda s: int(s) if s.isdigit() else s, help="how many to use, or 'all'")
    add("--distributed", action="store_true", help="join the job's other hosts; use all devices")
    add("--quiet", action="store_true", help="show no progress")


def _demo(_: argparse.Namespace) -> None:
    X, y, names = diabetes()
    print("Which baseline measurements predict the progression of diabetes a year later?")
    print("Data: Efron, Hastie, Johnstone and Tibshirani (2004).\n")
    print(pic(Named(X, names), y))


def _select(options: argparse.Namespace) -> None:
    check_level("--alpha", options.alpha)
    check_count("--n-permutations", options.n_permutations, 1)
    if (options.family == "negative_binomial") != (options.dispersion is not None):
        raise ValueError("--family negative_binomial and --dispersion go together. Pass both.")
    family = options.family
    if options.dispersion is not None:
        family = Family.negative_binomial(options.dispersion)
    _check_outputs(options)
    if options.distributed:
        jax.distributed.initialize()
        options.devices = options.devices or "all"
    roles = {r: vars(options)[r] for r in ("weights", "offset", "blocks") if vars(options)[r]}
    used = [*options.keep, *options.categorical, *roles.values(), *chain(*options.group)]
    dialect = Dialect(options.encoding, options.decimal, options.categorical, options.drop, used)
    files = options.data, options.pheno
    study = read_study(
        Request(*files, options.target, roles, options.keep, family, options.missing, dialect)
    )
    speaks = not options.distributed or jax.process_index() == 0
    result = pic(
        **study,
        **{name: vars(options)[name] for name in _PASSED_ON.split()},
        groups=_labels(Schema(study["X"].shape[1], study["X"].names), options.group),
        progress=speaks and not options.quiet,
    )
    if not speaks:
        return
    try:
        if options.output:
            result.save(options.output)
    finally:
        print(result)
    if options.plot:
        result.plot().figure.savefig(options.plot, dpi=150)  # type: ignore[union-attr]


def _check_outputs(options: argparse.Namespace) -> None:
    inputs = [options.data, options.pheno, *map(options.data.with_suffix, (".bim", ".fam"))]
    taken = {path.resolve() for path in inputs if path}
    for path in filter(None, (options.output, options.plot, options.checkpoint)):
        check_writable(path)
        if path.resolve() in taken:
            raise ValueError(
                f"{path} is named twice, and would be overwritten. Choose another name."
            )
        taken.add(path.resolve())
    if options.plot:
        check_choice("The suffix of --plot", options.plot.suffix.lower(), [".png", ".svg", ".pdf"])
        import_extra("matplotlib", "matplotlib", "--plot").use("agg")


def _labels(schema: Schema, groups: list[list[str]]) -> list[str | None] | None:
    labels: list[str | None] = [None] * schema.n_columns
    for group in groups:
        for j in schema.positions("--group", group):
            if labels[j]:
                raise ValueError(f"{schema.name(j)!r} is in two groups. Put it in one.")
            labels[j] = "+".join(group)
    return labels if groups else None


def _say(kind: str, message: object) -> None:
    """On one line, with the library's options spelled as flags."""
    text = re.sub(r'\b(missing|family|adjust|reference|path)="(\w+)"', r"--\1 \2", str(message))
    text = text.replace("to a categorical type", "pass --categorical").replace(
        "n_permutations=", "--n-permutations "
    )
    print(f"jaxpic: {kind}: {printable(' '.join(text.splitlines()))}", file=sys.stderr)
