"""The tables of the command line's --variants and --sets, with the names that R's coloc uses."""

from collections.abc import Callable

import numpy as np

from jaxpic.inputs.arrays import count, listing
from jaxpic.inputs.cautions import warn
from jaxpic.results.discover import DiscoverSelection
from jaxpic.results.scan import Scan
from jaxpic.results.signals import Signal

Table = dict[str, list[object]]

MOST_OF_DIFFUSE = 500  # A diffuse set gets rows for only so many of its likeliest members.


def variant_table(result: DiscoverSelection | Scan) -> Table:
    """A row per column that was tested; in a scan, per stored column of a response that passes."""
    if isinstance(result, DiscoverSelection):
        return _variant_rows(result, result._listed_columns())
    passed = _passed(result)
    if old := [name for name, each in passed.items() if each._marginals is None]:
        warn(
            f"The table of variants lacks {count(len(old), 'response')} from the checkpoint of an "
            f"earlier release: {listing(old)}. Run again without the checkpoint to get them."
        )
    tables = {
        name: _variant_rows(each, each._listed_columns())
        for name, each in passed.items()
        if each._marginals is not None
    }
    return _stacked(tables, _variant_rows(result._nothing(), np.zeros(0, int)))


def set_table(result: DiscoverSelection | Scan) -> Table:
    """A row per member of each credible set, with the likeliest first."""
    if isinstance(result, DiscoverSelection):
        table = _set_rows(result)
        signals = list(result._signals)
    else:
        passed = _passed(result)
        tables = {name: _set_rows(each) for name, each in passed.items()}
        table = _stacked(tables, _set_rows(result._nothing()))
        signals = [signal for each in passed.values() for signal in each._signals]
    if n_cut := sum(_n_listed(signal) < len(signal.members) for signal in signals):
        warn(
            f"The table of sets has only the {MOST_OF_DIFFUSE} likeliest members of "
            f"{count(n_cut, 'diffuse set')}. The column set_size has the whole number."
        )
    return table


def _passed(scan: Scan) -> dict[str, DiscoverSelection]:
    return {scan._names[f.position]: scan._selection(f) for f in scan._findings if f.found}


def _variant_rows(result: DiscoverSelection, listed: np.ndarray) -> Table:
    """coloc refuses missing values, so the columns that are kept or excluded are left out."""
    assert result._marginals
    marginals = result._marginals.only(listed)
    columns = marginals.columns
    variables = result._variables(columns)
    context = result._context
    table = {
        "snp": variables["variable"],
        **result._variant_fields(columns.tolist()),
        "beta": marginals.estimates.tolist(),
        "varbeta": np.square(marginals.standard_errors).tolist(),
        "pvalue": marginals.pvalues.tolist(),
        "N": [context.n_rows] * len(columns),
    }
    # A Cox model with strata has centred the columns within them, and so knows no frequencies.
    if context.schema.variants and not context.outcome.strata:
        table["MAF"] = np.minimum(marginals.means / 2, 1 - marginals.means / 2).tolist()
    table["inclusion"] = variables["inclusion"].tolist()
    table["signal"] = variables["signal"]
    for number, signal in enumerate(result._signals, 1):
        assert signal._bayes_factors
        table[f"lbf_{number}"] = signal._bayes_factors.at(columns).tolist()
    return table


def _n_listed(signal: Signal) -> int:
    size = len(signal.members)
    return min(size, MOST_OF_DIFFUSE) if signal.diffuse else size


def _set_rows(result: DiscoverSelection) -> Table:
    signals = result._signals
    numbers = [k for k, signal in enumerate(signals, 1) for _ in range(_n_listed(signal))]

    def by_member(values: Callable[[Signal], list]) -> list:
        return [value for signal in signals for value in values(signal)[: _n_listed(signal)]]

    def by_signal(value: Callable[[Signal], object]) -> list[object]:
        return [value(signals[number - 1]) for number in numbers]

    return {
        "signal": list(numbers),
        "snp": by_member(lambda signal: list(signal.names)),
        **result._variant_fields(by_member(lambda signal: signal.members.tolist())),
        "probability": by_member(lambda signal: signal.probabilities.tolist()),
        "lead": by_signal(lambda signal: signal.name),
        "signal_pvalue": by_signal(lambda signal: signal.pvalue),
        "sure": by_signal(lambda signal: signal.sure),
        "set_size": by_signal(lambda signal: len(signal.members)),
        "purity": by_signal(lambda signal: signal.purity),
        "diffuse": by_signal(lambda signal: signal.diffuse),
    }


def _stacked(tables: dict[str, Table], empty: Table) -> Table:
    """The responses' tables one below another. A column that one of them lacks is missing there."""
    titles = dict.fromkeys(title for table in [empty, *tables.values()] for title in table)
    stacked: Table = {"response": [], **{title: [] for title in titles}}
    for response, table in tables.items():
        n_rows = len(table["snp"])
        stacked["response"] += [response] * n_rows
        for title in titles:
            stacked[title] += table.get(title, [None] * n_rows)
    return stacked
