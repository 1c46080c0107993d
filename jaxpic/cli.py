"""The `jaxpic` command."""

import argparse
import errno
import functools
import inspect
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import version
from itertools import chain
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import jax

from jaxpic.benchmark import report
from jaxpic.core.cache import caching
from jaxpic.core.families import FAMILIES
from jaxpic.core.families.glm import Family
from jaxpic.core.options import check_choice, check_count, check_level
from jaxpic.core.references import REFERENCES
from jaxpic.datasets import diabetes
from jaxpic.inputs.arrays import Named
from jaxpic.inputs.cautions import import_extra
from jaxpic.inputs.files.layout import clean_name
from jaxpic.inputs.files.plink import Filters
from jaxpic.inputs.files.sheet import Dialect
from jaxpic.inputs.files.study import Request, read_study
from jaxpic.inputs.schema import Schema
from jaxpic.methods.discover.function import discover
from jaxpic.methods.pic.function import pic
from jaxpic.results.report import printable
from jaxpic.results.storage import check_writable

T = TypeVar("T")
_PASSED_ON = (
    "key alpha coverage n_permutations event adjust reference statistic path max_steps exhaustive "
    "devices checkpoint"
)
_ROLES = ("weights", "offset", "blocks", "clusters")
_FAMILY_FLAGS = {"dispersion": "negative_binomial", "status": "cox", "levels": "ordinal"}
_RESPELLED = {
    "to a categorical type": "pass --categorical",
    "n_permutations=": "--n-permutations ",
    "with event=": "with --event",
    "as an ordered categorical": "list them with --levels",
    "y's second column": "--status",
}
_LESS_MEMORY = "Use fewer rows or permutations, or give X as .npy or .bed, which is read in blocks."


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxpic: error: {message}. See '{self.prog} --help'.\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. Errors and notes go to stderr."""
    parser = _Parser(prog="jaxpic", description="Variable selection that says how sure it is.")
    parser.add_argument("--version", action="version", version=f"jaxpic {version('jaxpic')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    commands.add_parser("demo", help="run PIC on the diabetes data").set_defaults(run=_demo)
    for name, job in ("discover", "find signals and their credible sets"), ("select", "run PIC"):
        command = commands.add_parser(name, help=f"{job} in a file", allow_abbrev=False)
        _describe(command, discovers=name == "discover")
    for command in commands.choices.values():
        command.add_argument("--no-cache", action="store_true", help="keep no compiled programs")
    timing = commands.add_parser("benchmark", help="time a few jobs on this machine's device")
    timing.set_defaults(run=_benchmark, no_cache=True)
    options = parser.parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), caching(not options.no_cache):
            warnings.simplefilter("always", UserWarning)
            note = functools.cache(lambda text: _say("note", text))  # Repeats are not printed.
            warnings.showwarning = lambda message, *_, **__: note(str(message))
            options.run(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python flushes again on exit, and would complain.
        for stream in sys.stdout, sys.stderr:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        return 141
    except Exception as error:
        if isinstance(error, MemoryError) and " GB of memory" in str(error):
            _say("error", error)  # The job was refused in advance, and the error names a remedy.
        elif _is_out_of_memory(error):
            detail = str(error).strip().partition("\n")[0][:300].rstrip(".")
            _say("error", f"Out of memory{f': {detail}' * bool(detail)}. {_LESS_MEMORY}")
        elif isinstance(error, ValueError | TypeError | OSError | ImportError):
            _say("error", error)
        else:
            raise
        return 1
    return 0


def _is_out_of_memory(error: Exception) -> bool:
    """Recognise a lack of memory. XLA reports it only in the text of various errors."""
    return (
        isinstance(error, MemoryError)
        or (isinstance(error, OSError) and error.errno == errno.ENOMEM)
        or bool(re.search("RESOURCE_EXHAUSTED|Out of memory|bad_alloc", str(error)))
    )


def _describe(parser: argparse.ArgumentParser, discovers: bool) -> None:
    parser.set_defaults(run=_select, discovers=discovers, tsv=None)
    names: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "NAME"}
    name: dict[str, Any] = {"type": clean_name, "metavar": "NAME"}
    file: dict[str, Any] = {"type": Path, "metavar": "FILE"}
    add = parser.add_argument_group("files").add_argument
    formats = "CSV or TSV (also gzipped), .xlsx, Parquet, .npy, .raw, or one or more .bed files"
    add("data", type=Path, nargs="+", metavar="DATA", help=formats)
    add("--target", **name, help="the response's column; for .bed, PHENO1 by default")
    add("--pheno", **file, help="for .npy, .bed and .raw: a table with the response")
    add("--covar", **names | file, help="tables of covariates, which are always in the model")
    add("--covar-name", **names | name, help="the columns of --covar to use; by default all")
    add("--sheet", metavar="NAME", help="the sheet to read of a workbook")
    add("--output", **file, help="save the result as JSON")
    if discovers:
        add("--tsv", **file, help="save a table with a row per signal; so does --output X.tsv")
    add("--plot", **file, help="save the plot as .png, .svg or .pdf")
    add("--checkpoint", **file, help="save each step here, and resume from it")
    add("--drop", **names | name, help="columns to leave out")
    add("--categorical", **names | name, help="columns whose numbers are labels")
    add("--encoding", help="of a text file that is not Unicode, such as cp1252")
    add("--decimal", choices=[".", ","], metavar="MARK", help="where 1.234 or 1,234 is in doubt")
    add = parser.add_argument_group("variants of .bed and .raw files").add_argument
    add("--extract", **names | file, help="use only the variants whose IDs are listed")
    add("--exclude", **names | file, help="leave out the variants whose IDs are listed")
    add("--maf", type=float, metavar="F", help="leave out minor allele frequencies below F")
    add = parser.add_argument_group("selection").add_argument
    add("--alpha", type=float, default=0.05 if discovers else 0.2, help="default %(default)s")
    add("--n-permutations", type=int, default=1000, metavar="N", help="default 1000")
    add("--key", type=int, default=0, help="the random seed; default 0")
    add("--family", choices=[*FAMILIES])
    add("--event", metavar="LABEL", help="the label of the response or --status that is the event")
    add(
        "--status", **name, help="for cox: the column with 1 for an event and 0 for a censored time"
    )
    add("--levels", nargs="+", metavar="LABEL", help="for ordinal: the grades, from lowest up")
    add("--dispersion", type=float, help="of the negative binomial; by default it is estimated")
    if discovers:
        add("--coverage", type=float, default=0.95, help="of each credible set; default 0.95")
    else:
        add("--adjust", choices=["paired", "calibrated"], default="paired")
        add("--reference", choices=[*REFERENCES], default="permutation")
        add("--statistic", choices=["deviance", "score"], default="deviance")
        add("--path", choices=["forward", "lars"], default="forward")
        add("--exhaustive", action="store_true", help="score every permutation at every step")
    add("--keep", **names | name, help="columns that are always in the model")
    add(
        "--group",
        nargs="+",
        action="append",
        default=[],
        **name,
        help="columns that enter together",
    )
    for role in _ROLES:
        add(f"--{role}", **name, help=f"the column that holds the {role}")
    add("--missing", choices=["raise", "drop", "mean"], default="raise")
    add("--max-steps", type=int, metavar="K")
    add = parser.add_argument_group("running").add_argument
    add("--devices", type=lambda s: int(s) if s.isdigit() else s, help="how many to use, or 'all'")
    add("--quiet", action="store_true", help="show no progress")
    add = parser.add_argument_group("several hosts").add_argument
    add("--distributed", action="store_true", help="join the job's other hosts; use all devices")
    add("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    add("--num-processes", type=int, metavar="N")
    add("--process-id", type=int, metavar="I", help="from 0 to N - 1")
    add("--local-devices", type=int, nargs="+", metavar="ID", help="the GPUs of this process")


def _demo(_: argparse.Namespace) -> None:
    X, y, names = diabetes()
    print("Which baseline measurements predict the progression of diabetes a year later?")
    print("Data: Efron, Hastie, Johnstone and Tibshirani (2004).\n")
    print(pic(Named(X, names), y))


def _benchmark(_: argparse.Namespace) -> None:
    for line in report():
        print(line, flush=True)


def _join_hosts(options: argparse.Namespace) -> None:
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


def _select(options: argparse.Namespace) -> None:
    check_level("--alpha", options.alpha)
    check_count("--n-permutations", options.n_permutations, 1)
    for flag, owner in _FAMILY_FLAGS.items():
        if vars(options)[flag] is not None and options.family != owner:
            raise ValueError(f"--{flag} goes with --family {owner}. Pass both, or neither.")
    if options.family == "cox" and options.status is None:
        raise ValueError("--family cox takes the times as --target, and needs --status. Add it.")
    family = options.family
    if options.dispersion is not None:
        family = Family.negative_binomial(options.dispersion)
    if options.maf is not None and not 0 <= options.maf <= 0.5:
        raise ValueError(f"--maf must be from 0 to 0.5, not {options.maf:g}.")
    if options.discovers:
        check_level("--coverage", options.coverage)
    request = _request(options, family)
    _check_outputs(options, request.files)
    _join_hosts(options)
    study = read_study(request)
    is_first_host = not options.distributed or jax.process_index() == 0
    if options.discovers and family is None and study["family"] == "gaussian":
        study["family"] = "auto"
    method: Callable[..., Any] = discover if options.discovers else pic
    result = method(
        **study,
        **{name: vars(options)[name] for name in _PASSED_ON.split() if name in options},
        groups=_group_labels(Schema(study["X"].shape[1], study["X"].names), options.group),
        progress=is_first_host and not options.quiet,
    )
    if not is_first_host:
        return
    try:
        if options.tsv:
            result._write_tsv(options.tsv)
        if options.output:
            is_table = options.discovers and options.output.suffix.lower() == ".tsv"
            (result._write_tsv if is_table else result.save)(options.output)
        if options.plot:
            result.plot().figure.savefig(options.plot, dpi=150)
    finally:
        print(result)


def _request(options: argparse.Namespace, family: Any) -> Request:
    roles = {r: vars(options)[r] for r in (*_ROLES, "status") if vars(options)[r]}
    used = [*options.keep, *options.categorical, *roles.values(), *chain(*options.group)]
    used += [*options.covar_name, *filter(None, [options.target])]
    given = vars(options) | {"roles": roles, "used": used, "family": family, "as_text": ()}
    given |= {"dialect": _from_flags(Dialect, given), "filters": _from_flags(Filters, given)}
    return _from_flags(Request, given)


def _from_flags(record: type[T], flags: dict[str, Any]) -> T:
    """Build a dataclass whose fields are named after flags."""
    return record(**{name: flags[name] for name in inspect.get_annotations(record)})


def _identity(path: Path) -> object:
    """A value that is equal for all the paths of one file, including links to it."""
    path = path.expanduser().resolve()
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else path


def _check_outputs(options: argparse.Namespace, inputs: list[Path]) -> None:
    """Before the run, make sure that each output can be written and overwrites no input."""
    beside = [path.parent / (path.stem + end) for path in options.data for end in (".bim", ".fam")]
    taken = set(map(_identity, [*inputs, *beside]))
    for path in filter(None, (options.output, options.tsv, options.plot, options.checkpoint)):
        check_writable(path)
        if _identity(path) in taken:
            raise ValueError(
                f"{path} is named twice, and would be overwritten. Choose another name."
            )
        taken.add(_identity(path))
    if options.plot:
        check_choice("The suffix of --plot", options.plot.suffix.lower(), [".png", ".svg", ".pdf"])
        import_extra("matplotlib", "matplotlib", "--plot").use("agg")


def _group_labels(schema: Schema, groups: list[list[str]]) -> list[str | None] | None:
    """Turn the lists of --group into a label per column, as `groups` expects."""
    labels: list[str | None] = [None] * schema.n_columns
    for group in groups:
        for j in schema.positions("--group", group):
            if labels[j]:
                raise ValueError(f"{schema.name(j)!r} is in two groups. Put it in one.")
            labels[j] = "+".join(group)
    return labels if groups else None


def _say(kind: str, message: object) -> None:
    """Print a note or an error on one line, with Python's options respelled as flags."""
    text = re.sub(
        r'\b(missing|family|adjust|reference|path|event|statistic)="(\w+)"',
        r"--\1 \2",
        str(message),
    )
    for words, flag in _RESPELLED.items():
        text = text.replace(words, flag)
    print(f"jaxpic: {kind}: {printable(' '.join(text.splitlines()))}", file=sys.stderr)
