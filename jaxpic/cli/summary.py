"""`jaxpic discover-summary`, which finds signals in summary statistics."""

import argparse
from pathlib import Path

from jaxpic.cli import flags
from jaxpic.cli.flags import FILE
from jaxpic.cli.outputs import (
    check_outputs,
    check_table_formats,
    save_plots,
    save_variants_and_sets,
)
from jaxpic.methods.summary.function import discover_summary
from jaxpic.readers.request import Request

_PASSED_ON = "n panel_size region key alpha coverage fdr n_permutations max_steps"


def describe(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(run=_run)
    parser.epilog = "example: jaxpic discover-summary gwas.tsv.gz --ld panel.bed --region 7:1-2Mb"
    add = parser.add_argument_group("input").add_argument
    tools = (
        "a table of summary statistics with its header, as from PLINK, GCTA, GEMMA, REGENIE, "
        "BOLT-LMM, SAIGE, METAL or the GWAS Catalog; also gzipped"
    )
    add("statistics", type=Path, metavar="STATISTICS", help=tools)
    linkage = (
        "the genotypes of a panel (.bed, .pgen, VCF or BCF), or a matrix of correlations as from "
        "plink --r square --keep-allele-order --make-just-bim"
    )
    add("--ld", **FILE, required=True, help=linkage)
    add("--n", type=int, help="the number of people in the study; by default the table's")
    panel = "for a matrix from other people than the study's: their number, to allow for its error"
    add("--panel-size", type=int, metavar="B", help=panel)
    add("--region", help=flags.REGION)
    output = parser.add_argument_group("output")
    add = output.add_argument
    add("--output", **FILE, help="save the result as JSON")
    add("--tsv", **FILE, help="save a row per signal; so does --output X.tsv")
    flags.add_variants_and_sets(output)
    flags.add_plots(output)
    add = parser.add_argument_group("selection").add_argument
    add("--alpha", type=float, default=0.05, help=f"{flags.ALPHA}; default 0.05")
    add("--coverage", type=float, default=0.95, help="of each credible set; default 0.95")
    add("--fdr", type=float, metavar="F", help=flags.FURTHER)
    add("--n-permutations", type=int, default=1000, metavar="N", help="default 1000")
    add("--key", type=int, default=0, help="the random seed; default 0")
    add("--max-steps", type=int, metavar="K", help="the most signals to find")
    add("--quiet", action="store_true", help="show no progress")


def _run(options: argparse.Namespace) -> None:
    tables = [options.variants, options.sets]
    request = Request([options.statistics, options.ld])
    check_outputs(request, [options.output, options.tsv, *tables], options.plot, options.locus_plot)
    check_table_formats(tables)
    given = {name: vars(options)[name] for name in _PASSED_ON.split()}
    result = discover_summary(options.statistics, options.ld, **given, progress=not options.quiet)
    try:
        if options.tsv:
            result._write_tsv(options.tsv)
        if options.output:
            is_table = options.output.suffix.lower() == ".tsv"
            (result._write_tsv if is_table else result.save)(options.output)
        save_variants_and_sets(result, options)
        save_plots(result, options)
    finally:
        print(result)
