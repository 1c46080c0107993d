"""`jaxpic scan`, which finds the signals of many responses."""

import argparse
from pathlib import Path

from jaxpic.cli import flags
from jaxpic.cli.flags import FILE, MANY, NAME
from jaxpic.cli.outputs import check_outputs, check_table_formats, save_plot, save_variants_and_sets
from jaxpic.core.options import check_choice
from jaxpic.methods.scan.function import scan
from jaxpic.readers.regions import parse_bases
from jaxpic.readers.responses import Window, read_scan
from jaxpic.readers.windows import DEFAULT_WINDOW


def describe(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(run=_run, target=None)
    parser.epilog = "example: jaxpic scan genotypes.vcf.gz --pheno genes.bed.gz --tsv signals.tsv"
    add = flags.add_inputs(parser).add_argument
    add("--pheno", **FILE, required=True, help="a phenotype BED file, or a table of traits")
    add("--target", **MANY | NAME, dest="targets", help="the responses to use; by default all")
    add(
        "--window",
        type=_window,
        metavar="BP",
        help="for a BED file: use the variants within this distance of a phenotype, such as 50000 "
        f"or 50kb, or 'all' for every variant; default {DEFAULT_WINDOW}",
    )
    output = parser.add_argument_group("output")
    add = output.add_argument
    add("--output", **FILE, help="save the result as .json, or its signals as .tsv or .parquet")
    add("--tsv", **FILE, help="save a row per signal, as TSV or .parquet")
    add("--responses", **FILE, help="save a row per response with p and q, as TSV or .parquet")
    flags.add_variants_and_sets(output)
    add("--plot", **FILE, help="save the Q-Q plot as .png, .svg or .pdf")
    add("--checkpoint", **FILE, help="save the finished responses here, and resume from it")
    add = flags.add_selection(parser, discovers=True).add_argument
    add("--fdr", type=float, default=0.05, help="among the responses; default 0.05")
    add("--coverage", type=float, default=0.95, help="of each credible set; default 0.95")
    flags.add_running(parser)


def _window(text: str) -> Window:
    if text.lower() == "all":
        return "all"
    if (bases := parse_bases(text)) is not None:
        return bases
    raise argparse.ArgumentTypeError(
        f"{text!r} is no whole number of base pairs. Pass one such as 50000 or 50kb, or 'all'"
    )


def _run(options: argparse.Namespace) -> None:
    if options.family == "cox":
        raise ValueError("A scan takes no survival times. Run jaxpic discover on each response.")
    request = flags.as_request(options, flags.check(options), options.targets)
    outputs = [options.output, options.tsv, options.responses, options.checkpoint]
    check_outputs(request, [*outputs, options.variants, options.sets], options.plot)
    tables = _tables(options)
    flags.join_hosts(options)
    study = read_scan(request, options.targets, options.window)
    result = scan(**study, **flags.method_options(options, study["X"]))
    if not flags.is_first_host(options):
        return
    try:
        if options.output and options.output not in tables:
            result.save(options.output)
        for path, per in tables.items():
            result._write_table(path, per)
        save_variants_and_sets(result, options)
        if options.plot:
            save_plot(result.plot(), options.plot)
    finally:
        print(result)


def _tables(options: argparse.Namespace) -> dict[Path, str]:
    """The tables to write, each with what a row of it stands for. Their formats are checked."""
    tables = {options.tsv: "signal", options.responses: "response"}
    if options.output:
        suffix = options.output.suffix.lower()
        check_choice("The suffix of --output", suffix, [".json", ".tsv", ".parquet"])
        tables |= {} if suffix == ".json" else {options.output: "signal"}
    tables.pop(None, None)
    check_table_formats([*tables, options.variants, options.sets])
    return tables
