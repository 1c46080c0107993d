"""What a selection chose: columns of X, and any curves and products of them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxpic.inputs.checked import Inputs
from jaxpic.inputs.shapes import Shape
from jaxpic.problem.expansion import Expansion
from jaxpic.results.selection import Selection
from jaxpic.results.subsets import Member
from jaxpic.results.trees.ensemble import Ensemble

Pair = tuple[int, ...]


@dataclass(frozen=True)
class Choice:
    """Beside each curve or product, it holds the simpler terms that this is made from."""

    columns: tuple[int, ...]
    curves: tuple[int, ...] = ()
    products: tuple[Pair, ...] = ()
    curved_products: tuple[Pair, ...] = ()
    tried_shapes: bool = False

    @classmethod
    def of(cls, found: Selection | Ensemble) -> "Choice":
        shapes = found._context.shapes
        curves = [j for shape in shapes if shape.is_curved for j in shape.columns.tolist()]
        products = {tuple(shape.columns.tolist()) for shape in shapes if shape.is_product}
        curved = [tuple(s.columns.tolist()) for s in shapes if s.is_product and s.is_curved]
        return cls(
            columns=tuple(found.selected.tolist()),
            curves=tuple(sorted(set(curves))),
            products=tuple(sorted(products)),
            curved_products=tuple(sorted(curved)),
            tried_shapes=found._context.quantiles is not None,
        )

    @classmethod
    def common(cls, choices: Sequence["Choice"], least: int) -> "Choice":
        """What is in at least so many of the `choices`, the most often chosen first."""

        def often(field: str) -> tuple:
            counts = Counter(each for choice in choices for each in getattr(choice, field))
            return tuple(each for each, times in counts.most_common() if times >= least)

        return cls(
            columns=often("columns"),
            curves=often("curves"),
            products=often("products"),
            curved_products=often("curved_products"),
            tried_shapes=choices[0].tried_shapes,
        )

    def joined(self, other: "Choice") -> "Choice":
        """With the columns and the shapes of the `other` too."""
        return Choice(
            columns=tuple(dict.fromkeys(self.columns + other.columns)),
            curves=tuple(sorted({*self.curves, *other.curves})),
            products=tuple(sorted({*self.products, *other.products})),
            curved_products=tuple(sorted({*self.curved_products, *other.curved_products})),
            tried_shapes=self.tried_shapes or other.tried_shapes,
        )

    def of_only(self, columns: Sequence[int], kept: Sequence[int]) -> "Choice":
        """With these `columns` for its own, and only the shapes of them and of the `kept`."""
        known = {*columns, *kept}
        return Choice(
            columns=tuple(columns),
            curves=tuple(j for j in self.curves if j in known),
            products=tuple(filter(known.issuperset, self.products)),
            curved_products=tuple(filter(known.issuperset, self.curved_products)),
            tried_shapes=self.tried_shapes,
        )

    def shapes(self, expansion: Expansion | None) -> list[tuple[Shape, range]]:
        """Its own among those of an `expansion`, each with its columns there."""
        found = []
        for shape, columns in expansion.shapes() if expansion else ():
            own = tuple(shape.columns.tolist())
            listed = self.curved_products if shape.is_curved else self.products
            if own in listed if shape.is_product else own[0] in self.curves:
                found.append((shape, columns))
        return found

    def expansion(self, inputs: Inputs) -> Expansion | None:
        """The `inputs` with these shapes. They depend on X alone, and so suit every split."""
        if not self.tried_shapes:
            return None
        return Expansion.of(
            inputs,
            curves=np.array(self.curves, int),
            products=np.array(self.products, int).reshape(-1, 2),
            curved_products=np.array(self.curved_products, int).reshape(-1, 2),
        )

    def members(self, inputs: Inputs, expansion: Expansion | None) -> tuple[Member, ...]:
        """The terms that it makes, in its order, without the plain ones that are kept."""
        terms = inputs.terms
        by_term = dict[int, tuple[int, ...]]()
        for j in self.columns:
            if j not in inputs.keep:
                term = j if terms.codes is None else terms.codes[j]
                by_term[term] = (*by_term.get(term, ()), j)
        members = {
            (own, False): Member(terms.name(own), own, len(terms.schema.design_columns(own)))
            for own in by_term.values()
        }
        for shape, _ in self.shapes(expansion):
            own = tuple(shape.columns.tolist())
            simpler = members.get((own, shape.is_product))
            df = shape.width + (simpler.df if simpler else 0)
            members[own, shape.is_product] = Member(shape.name(terms.schema), own, df)
        return tuple(members.values())
