"""`curves` and `interactions`: the one search on a wider X, and its result in X's own columns.

A column is *known* once it is kept or has been found. Products with the known columns are always
candidates, and so are all other pairs if they are few enough. With `curves`, the products with
known columns may be curved too. So a search that makes a new column known is followed by another.
Only the last counts, and in it the fakes face every candidate that the signals did.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import count

import numpy as np
from scipy import special

from jaxpic.inputs.arrays import listing
from jaxpic.inputs.checked import Inputs
from jaxpic.inputs.shapes import shape_name
from jaxpic.problem.description import describe, with_shapes
from jaxpic.problem.expansion import MOST_IN_PRODUCT, Expansion, count_parents
from jaxpic.results.columns import NO_WEIGHT, BayesFactors, Locus
from jaxpic.results.discover import DiscoverSelection
from jaxpic.results.signals import Signal
from jaxpic.results.subsets import Member

# All pairs are candidates up to so many columns, and beyond that up to so many rows times pairs.
_FEW_COLUMNS = 64
_MOST_ENTRIES = 2**27
_MOST_PAIRS = 2**19


def discover_shapes(
    given: Inputs,
    search: Callable[[Inputs, int], DiscoverSelection],
    *,
    curves: bool,
    interactions: bool,
) -> DiscoverSelection:
    """`search` gets the wider inputs, and the number of the searches before it."""
    schema = given.design.schema
    usable = np.delete(np.arange(schema.n_columns), list(given.excluded))
    n_pairs = len(usable) * (len(usable) - 1) // 2
    most_pairs = min(_MOST_ENTRIES // given.design.shape[0], _MOST_PAIRS)
    has_all_pairs = len(usable) <= _FEW_COLUMNS or n_pairs <= most_pairs
    known = np.intersect1d(given.keep, usable).astype(int)
    nothing = usable[:0]
    for number in count():
        partners = usable if has_all_pairs else known
        pairs = _pairs(partners if interactions else nothing, usable)
        expansion = Expansion.of(
            given,
            curves=usable if curves else nothing,
            products=pairs,
            curved_products=_pairs(known if curves and interactions else nothing, partners),
        )
        found = search(expansion.inputs, number)
        new = np.setdiff1d(expansion.sources[found.selected], [*known, -1])
        if not (len(new) and interactions and (curves or not has_all_pairs)):
            break
        known = np.union1d(known, new)
    notes = [_candidates_note(expansion)]
    if interactions and not has_all_pairs:
        notes.append("All pairs are too many, so each product has a signal or a kept column in it.")
    if len(wide := pairs[count_parents(schema, pairs).prod(axis=1) > MOST_IN_PRODUCT]):
        names = listing((shape_name(schema, pair) for pair in wide[:1000].tolist()), 3)
        notes.append(f"Products of over {MOST_IN_PRODUCT} coefficients were not tried: {names}.")
    return _in_columns_of_x(replace(found, _notes=(*notes, *found._notes)), expansion)


def _pairs(some: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Each of `some` with each other one of the `columns`, once and in order, as (pairs, 2)."""
    first, second = (each.ravel() for each in np.meshgrid(some, columns, indexing="ij"))
    is_new = (first < second) | ~np.isin(second, some)
    return np.sort(np.column_stack([first, second])[is_new], axis=1)


def _candidates_note(expansion: Expansion) -> str:
    curves = sum(len(batch.columns) for batch in expansion.batches if not batch.is_product)
    products = sum(len(batch.columns) for batch in expansion.batches if batch.is_product)
    kinds = [
        f"{size:,} {noun}{'s' * (size > 1)}"
        for size, noun in [(curves, "curve"), (products, "product")]
        if size
    ]
    if not kinds:
        return "No curve or product could be formed from these columns."
    return f"The search also tried {' and '.join(kinds)}. plot_effects draws each effect."


def _in_columns_of_x(found: DiscoverSelection, expansion: Expansion) -> DiscoverSelection:
    """What was `found` on the wider X. A column's line and its curve become one signal."""
    given = expansion.given
    schema = given.design.schema
    own = [i for i in range(found.size) if not _is_part_of_product(found, i, expansion)]
    members = [_member(found._members[i], expansion) for i in own]
    signals = [_signal(found._signals[i], expansion) for i in own]
    members, signals = _with_lines_in_curves(members, signals, given)

    lacking = [
        name in found._context.excluded
        for name in map(schema.design_name, range(expansion.n_plain))
    ]
    excluded = {
        j: found._context.excluded[schema.design_name(schema.design_columns([j])[0])]
        for j in np.flatnonzero(np.bincount(schema.owners, np.logical_not(lacking)) == 0).tolist()
    }
    context = describe(
        given,
        excluded=excluded | given.excluded,
        used=np.zeros(0, int),
        gaps=given.design.gaps,
        notes=(*given.design.notes, *found._context.notes),
    )
    context = replace(context, outcome=found._context.outcome)
    context, equation = with_shapes(context, found._fit, expansion)
    firsts = np.searchsorted(schema.owners, np.arange(schema.n_columns))
    marginals = found._marginals and found._marginals.only(firsts)
    return replace(
        found,
        _context=context,
        _members=tuple(members),
        _fit=equation,
        _signals=tuple(signals),
        _evidence=_gathered(np.maximum, found._evidence, expansion.sources, schema.n_columns, 0.0),
        _marginals=marginals
        and replace(marginals, columns=schema.owners[marginals.columns], is_whole=True),
    )


def _is_part_of_product(found: DiscoverSelection, place: int, expansion: Expansion) -> bool:
    """Whether the signal at this `place` is a line that a product of its column could explain.

    A product correlates with its columns by chance, which gives them slopes where they have none.
    For normal columns, that adds three times the product's variance to the noise of such a slope.
    """
    line = found._members[place].columns[0]
    column = expansion.sources[line, 0]
    firsts = [member.columns[0] for member in found._members]
    products = [
        j for j in firsts if expansion.sources[j, 1] >= 0 and column in expansion.sources[j]
    ]
    if line >= expansion.n_plain or not products:
        return False
    logs = -np.log(10) * found._evidence[[line, *products]] - np.log(2)
    n = found._context.n_rows
    own, *others = n * np.expm1(np.minimum(special.ndtri_exp(logs) ** 2 / n, 100))
    threshold = special.chdtri(1, found.alpha / expansion.given.terms.count)
    return bool(own / (1 + 3 * sum(others) / n) < threshold)


def _member(member: Member, expansion: Expansion) -> Member:
    """A term of the wider X, with its name and the columns of X that it uses."""
    sources = expansion.sources[list(member.columns)]
    columns = tuple(dict.fromkeys(sources[sources >= 0].tolist()))
    if member.columns[0] < expansion.n_plain:
        return Member(expansion.given.terms.name(columns), columns, member.df)
    return Member(shape_name(expansion.given.design.schema, list(columns)), columns, member.df)


def _signal(signal: Signal, expansion: Expansion) -> Signal:
    """Each member goes by its first column of X."""
    schema = expansion.given.design.schema
    codes = expansion.inputs.terms.codes
    assert codes is not None
    assert signal._bayes_factors
    firsts, seconds = expansion.sources[signal.members].T
    names = []
    for member, first, second in zip(
        signal.members.tolist(), firsts.tolist(), seconds.tolist(), strict=True
    ):
        if member >= expansion.n_plain:
            names.append(shape_name(schema, [first] if second < 0 else [first, second]))
        else:
            own = np.flatnonzero(codes[: expansion.n_plain] == codes[member])
            names.append(_member(Member("", tuple(own.tolist()), 0), expansion).name)
    return replace(
        signal,
        lead=int(firsts[0]),
        name=names[0],
        members=firsts,
        names=tuple(names),
        _partners=seconds,
        _bayes_factors=_bayes_factors(signal._bayes_factors, expansion, np.append(firsts, seconds)),
        _locus=_locus(signal, expansion),
    )


def _bayes_factors(wide: BayesFactors, expansion: Expansion, in_set: np.ndarray) -> BayesFactors:
    """A column's is the sum over the terms that use it."""
    schema = expansion.given.design.schema
    plain = np.searchsorted(schema.owners, np.arange(schema.n_columns))
    codes = np.asarray(expansion.inputs.terms.codes)
    counted = np.append(plain, np.unique(codes[expansion.n_plain :]))
    logs = wide.at(counted)
    logs[logs == NO_WEIGHT] = -np.inf
    sums = _gathered(np.logaddexp, logs, expansion.sources[counted], schema.n_columns, -np.inf)
    factors = BayesFactors.of(schema.n_columns, np.arange(schema.n_columns), sums, wide.log_total)
    return factors.trimmed(in_set)


def _locus(signal: Signal, expansion: Expansion) -> Locus | None:
    """Only a signal that is a plain column has one."""
    locus = signal._locus
    if locus is None or signal.lead >= expansion.n_plain:
        return None
    is_plain = locus.columns < expansion.n_plain
    columns = expansion.sources[locus.columns[is_plain], 0]
    return Locus.of(columns, locus.evidence[is_plain] / 100, locus.linkage[is_plain] / 100)


def _gathered(
    combine: np.ufunc, values: np.ndarray, sources: np.ndarray, n_columns: int, start: float
) -> np.ndarray:
    """For each column of X, `combine` the `values` that have it among their `sources`."""
    gathered = np.full(n_columns + 1, start)  # A source of -1 lands in the spare last place.
    for columns in sources.T:
        combine.at(gathered, columns, values)
    return gathered[:-1]


def _with_lines_in_curves(
    members: list[Member], signals: list[Signal], given: Inputs
) -> tuple[list[Member], list[Signal]]:
    """Join a line or a product with its curved part. The more significant gives p-value and set."""
    places: dict[tuple[object, bool], int] = {}
    joined: list[tuple[Member, Signal]] = []
    for member, signal in zip(members, signals, strict=True):
        effect = member.columns if len(member.columns) == 1 else member.name
        place = places.setdefault((effect, signal.sure), len(joined))
        if place == len(joined):
            joined.append((member, signal))
            continue
        first, stronger = joined[place]
        name = shape_name(given.design.schema, list(member.columns))
        names = tuple(name if own in (first.name, member.name) else own for own in stronger.names)
        joined[place] = (
            Member(name, member.columns, first.df + member.df),
            replace(stronger, name=names[0], names=names),
        )
    return [member for member, _ in joined], [signal for _, signal in joined]
