"""The `jaxpic` command."""

import argparse
from collections.abc import Sequence
from importlib.metadata import version

from jaxpic.datasets import diabetes
from jaxpic.inputs.arrays import Named
from jaxpic.methods.pic import pic


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="jaxpic", description="Variable selection that says how sure it is."
    )
    parser.add_argument("--version", action="version", version=f"jaxpic {version('jaxpic')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    commands.add_parser("demo", help="run PIC on the diabetes data").set_defaults(run=_demo)
    options = parser.parse_args(arguments)
    try:
        options.run(options)
    except KeyboardInterrupt:
        return 130
    return 0


def _demo(_: argparse.Namespace) -> None:
    X, y, names = diabetes()
    print("Which baseline measurements predict the progression of diabetes a year later?")
    print("Data: Efron, Hastie, Johnstone and Tibshirani (2004).\n")
    print(pic(Named(X, names), y))
