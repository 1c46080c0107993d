"""The `jaxpic` command, with its subcommands for one response. `scan` has the one for many."""

import argparse
import functools
import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import version
from typing import Any, NoReturn

import jax

from jaxpic.benchmark import report
from jaxpic.cli import flags, scan, summary
from jaxpic.cli.flags import FILE, NAME
from jaxpic.cli.flags import as_request as _request
from jaxpic.cli.messages import explain, say
from jaxpic.cli.outputs import (
    check_outputs,
    check_table_formats,
    save_plots,
    save_variants_and_sets,
)
from jaxpic.core.cache import caching
from jaxpic.core.options import check_count, check_level
from jaxpic.core.references import REFERENCES
from jaxpic.datasets import diabetes
from jaxpic.inputs.arrays import Named
from jaxpic.methods.discover.function import discover
from jaxpic.methods.infer.function import infer
from jaxpic.methods.pic.function import pic
from jaxpic.readers.study import read_study

_EXAMPLES = (
    "examples: 'jaxpic discover table.csv --target y' for a table, and 'jaxpic discover mice.bed "
    "--pheno traits.txt --target weight --kinship auto' for related genotypes"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxpic: error: {message}. See '{self.prog} --help'.\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. Errors and notes go to stderr."""
    parser = _Parser(prog="jaxpic", description="Variable selection that says how sure it is.")
    parser.add_argument("--version", action="version", version=f"jaxpic {version('jaxpic')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    commands.add_parser("demo", help="run discover on the diabetes data").set_defaults(run=_demo)
    for name, job in ("discover", "find signals and their credible sets"), ("select", "run PIC"):
        command = commands.add_parser(name, help=f"{job} in a file", allow_abbrev=False)
        _describe(command, discovers=name == "discover")
    job = "find the signals of many responses, such as the expression of each gene"
    scan.describe(commands.add_parser("scan", help=job, allow_abbrev=False))
    job = "find signals and their credible sets in summary statistics"
    summary.describe(commands.add_parser("discover-summary", help=job, allow_abbrev=False))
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
            note = functools.cache(lambda text: say("note", text))  # Repeats are not printed.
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
        if not explain(error):
            raise
        return 1
    return 0


def _describe(parser: argparse.ArgumentParser, discovers: bool) -> None:
    parser.set_defaults(run=_select, discovers=discovers, variants=None, sets=None)
    parser.set_defaults(locus_plot=None, effects_plot=None, curves=None, interactions=None)
    if discovers:
        parser.epilog = _EXAMPLES
    add = flags.add_inputs(parser).add_argument
    add("--target", **NAME, help="the response's column; for genotypes, PHENO1 by default")
    add("--pheno", **FILE, help="for .npy and genotypes: a table with the response")
    output = parser.add_argument_group("output")
    add = output.add_argument
    add("--output", **FILE, help="save the result as JSON")
    rows = "a row per signal, or " * discovers + "with --infer a row per coefficient"
    add("--tsv", **FILE, help=f"save {rows}; so does --output X.tsv")
    if discovers:
        flags.add_variants_and_sets(output)
        flags.add_plots(output)
        shapes = "with --curves or --interactions: save the plot of each effect's shape"
        add("--effects-plot", **FILE, help=shapes)
    else:
        add("--plot", **FILE, help="save the plot as .png, .svg or .pdf")
    add("--checkpoint", **FILE, help="save each step here, and resume from it")
    add = flags.add_selection(parser, discovers).add_argument
    add("--status", **NAME, help="for cox: the column with 1 for an event, 0 for a censored time")
    add("--start", **NAME, help="for cox: the column with the time from which a row is at risk")
    if discovers:
        switch: dict[str, Any] = {"action": "store_true", "default": None}
        add("--curves", **switch, help="let a numeric column enter as a smooth curve")
        add("--interactions", **switch, help="let products of two columns enter")
        add("--coverage", type=float, default=0.95, help="of each credible set; default 0.95")
        add("--fdr", type=float, metavar="F", help=flags.FURTHER)
    else:
        add("--adjust", choices=["paired", "calibrated"], default="paired")
        add("--reference", choices=[*REFERENCES], default="permutation")
        add("--statistic", choices=["deviance", "score"], default="deviance")
        add("--path", choices=["forward", "lars"], default="forward")
        add("--exhaustive", action="store_true", help="score every permutation at every step")
    add = parser.add_argument_group("intervals").add_argument
    add("--infer", action="store_true", help="select on some rows; get intervals from the rest")
    add("--holdout", type=float, metavar="F", help="the share of the rows held out; default 0.5")
    add("--level", type=float, metavar="F", help="the confidence level; default 0.95")
    add("--n-splits", type=int, metavar="N", help="aggregate so many splits; default 1")
    flags.add_running(parser)


def _demo(_: argparse.Namespace) -> None:
    X, y, names = diabetes()
    print("Which baseline measurements predict the progression of diabetes a year later?")
    print("Data: Efron, Hastie, Johnstone and Tibshirani (2004).\n")
    print(discover(Named(X, names), y))


def _benchmark(_: argparse.Namespace) -> None:
    for line in report(jax.local_devices()[0]):
        print(line, flush=True)


def _method(options: argparse.Namespace) -> Callable[..., Any]:
    """The function that the command runs, with the flags for intervals checked and bound."""
    method: Callable[..., Any] = discover if options.discovers else pic
    checks = {"holdout": check_level, "level": check_level, "n_splits": _check_splits}
    given = {name: value for name in checks if (value := vars(options)[name]) is not None}
    if options.effects_plot and not (options.curves or options.interactions):
        raise ValueError("--effects-plot goes with --curves or --interactions. Pass one of them.")
    if options.infer and (options.variants or options.sets):
        raise ValueError("--variants and --sets need all the rows. Run again without --infer.")
    if options.infer and options.locus_plot:
        raise ValueError("--locus-plot needs all the rows. Run again without --infer.")
    if options.kinship and not (options.discovers or options.infer):
        raise ValueError("PIC cannot allow for --kinship. Run jaxpic discover.")
    if options.infer:
        checked: dict[str, Any] = {
            name: checks[name](f"--{name}", value) for name, value in given.items()
        }
        return functools.partial(infer, method=method, **checked)
    for name in [*given, *["tsv"] * bool(options.tsv and not options.discovers)]:
        raise ValueError(f"--{name.replace('_', '-')} goes with --infer. Pass both, or neither.")
    return method


def _check_splits(_: str, value: int) -> int:
    return check_count("--n-splits", value, 1)


def _select(options: argparse.Namespace) -> None:
    family, method = flags.check(options), _method(options)
    if options.family == "cox" and options.status is None:
        raise ValueError("--family cox takes the times as --target, and needs --status. Add it.")
    request = _request(options, family)
    tables = [options.variants, options.sets]
    outputs = [options.output, options.tsv, options.checkpoint, *tables]
    check_outputs(request, outputs, options.plot, options.locus_plot, options.effects_plot)
    check_table_formats(tables)
    flags.join_hosts(options)
    study = read_study(request)
    if options.discovers and family is None and study["family"] == "gaussian":
        study["family"] = "auto"
    result = method(**study, **flags.method_options(options, study["X"]))
    if not flags.is_first_host(options):
        return
    try:
        if options.tsv:
            result._write_tsv(options.tsv)
        if options.output:
            has_table = options.discovers or options.infer
            is_table = has_table and options.output.suffix.lower() == ".tsv"
            (result._write_tsv if is_table else result.save)(options.output)
        save_variants_and_sets(result, options)
        save_plots(result, options)
    finally:
        print(result)
