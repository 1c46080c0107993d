"""The result of `pic_tree` and `cart`."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpic.core.options import check_level
from jaxpic.inputs.arrays import count, listing
from jaxpic.results.pic import close_call_note, is_close_call, steps_kept, warn_if_coarse
from jaxpic.results.report import Report
from jaxpic.results.result import make_frame
from jaxpic.results.trees.branches import Branch, cut, find_leaves
from jaxpic.results.trees.plot import Box, draw_tree
from jaxpic.results.trees.predictor import TreePredictor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 200  # Nodes in the summary.


@dataclass(frozen=True)
class Node:
    """One node of a `Tree`. In a leaf, the members that describe a split are None."""

    feature: int | None
    """The position in X of the column that is split."""
    name: str | None
    """The name of that column."""
    threshold: float | None
    """Rows up to this value go left. None for a categorical column."""
    levels: tuple[str, ...] | None
    """The levels that go left. None for a numeric column."""
    left: int | None
    """The position of the left child in `Tree.nodes`."""
    right: int | None
    """The position of the right child."""
    depth: int
    """The number of splits above the node, which is 0 for the root."""
    n: int
    """The number of rows in the node."""
    value: Any
    """The mean, or the commonest class."""
    impurity: float
    """The node's impurity per row, or per unit of weight."""
    reached: int | None
    """How many permuted trees reach the node. None if there were no permutations."""
    split: int | None
    """In how many of those the node's best real split beat that of every shuffled column."""


@dataclass(frozen=True)
class Pruning:
    """The nested trees of cost-complexity pruning.

    Tree i is the best one for the penalties from `penalties[i]` up to the next.
    """

    penalty: float
    """The penalty per leaf at which the tree was pruned."""
    penalties: np.ndarray
    """The smallest penalty at which each tree is the best."""
    leaves: np.ndarray
    """The number of leaves of each tree."""
    errors: np.ndarray | None
    """The cross-validated squared error or error rate, with `prune="cv"`."""


@dataclass(frozen=True, eq=False, repr=False)
class Tree(TreePredictor):
    """A fitted regression or classification tree.

    `jaxpic.pic_tree` and `jaxpic.cart` return it; its constructor is not public.
    """

    _grown: tuple[Branch, ...]
    _criterion: str
    _max_depth: int | None
    _alpha: float | None
    _pruning: Pruning | None

    _kind = "tree"

    @property
    def alpha(self) -> float | None:
        """The level at which the permutation test cut the tree, or None if it did not."""
        return self._alpha

    @property
    def pruning(self) -> Pruning | None:
        """The pruned trees of `cart` and the penalty that it used, or None for `pic_tree`."""
        return self._pruning

    @property
    def nodes(self) -> list[Node]:
        """All the nodes, with each before its left and then its right subtree."""
        return [self._node(i, branch) for i, branch in enumerate(self._branches)]

    def at(self, alpha: float) -> "Tree":
        """The tree cut at another `alpha`, from the same permutations."""
        alpha, total = check_level("alpha", alpha), self._grown[0].reached
        if total is None:
            raise ValueError("This tree has no permutation counts. Pass n_permutations to cart.")
        warn_if_coarse(alpha, total)
        return replace(self, _alpha=alpha)

    def to_frame(self, backend: str = "auto") -> Any:
        """A frame with a row per node. `backend` is "pandas", "polars" or "auto"."""
        nodes = self.nodes
        frame = {f.name: [getattr(n, f.name) for n in nodes] for f in fields(Node)}
        return make_frame(self._with_variants(frame, "name"), backend)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the tree on `ax`, or on new axes, and return them. Rows that meet a rule go left."""
        boxes = []
        for node in self.nodes:
            if node.name is None:
                lines = [_show(node.value), f"n = {node.n:,}"]
            else:
                lines = [node.name, self._condition(node, True, 3), *filter(None, [_counts(node)])]
            boxes.append(Box(lines, node.depth, node.right))
        return draw_tree(ax, boxes, self._grown[0].reached is not None)

    @cached_property
    def _branches(self) -> list[Branch]:
        total = self._grown[0].reached
        if self._alpha is None or total is None:
            return list(self._grown)
        lost = total - np.array([[branch.split] for branch in self._grown])
        return cut(self._grown, [steps_kept(row, total, self._alpha) > 0 for row in lost])

    def _node(self, i: int, branch: Branch) -> Node:
        schema, feature, classes = self._context.schema, branch.feature, self.classes
        name = None if feature is None else schema.name(feature)
        levels = None
        if feature is not None and branch.codes is not None:
            levels = tuple(schema.levels[feature][code] for code in branch.codes)
        value = branch.value[0] if classes is None else classes[np.argmax(branch.value)]
        return Node(
            feature=feature,
            name=name,
            threshold=branch.threshold,
            levels=levels,
            left=None if feature is None else i + 1,
            right=branch.right,
            depth=branch.depth,
            n=branch.n,
            value=value,
            impurity=branch.impurity / (branch.weight or branch.n),
            reached=branch.reached,
            split=branch.split,
        )

    def _gains(self) -> np.ndarray:
        branches, gains = self._branches, np.zeros(self._context.schema.n_columns)
        for i, node in enumerate(branches):
            if node.right is not None:
                left = branches[i + 1].impurity + branches[node.right].impurity
                gains[node.feature] += node.impurity - left
        return gains

    def _used(self) -> list[int]:
        return sorted({branch.feature for branch in self._branches if branch.feature is not None})

    def _values(self, columns: np.ndarray) -> np.ndarray:
        levels = {j: len(names) for j, names in self._context.schema.levels.items()}
        rows = np.arange(columns.shape[1])
        leaves = find_leaves(self._branches, columns, rows, levels, self._used())
        return np.array([branch.value for branch in self._branches])[leaves]

    def _condition(self, node: Node, left: bool, most: int = 6) -> str:
        if node.levels is None or node.feature is None:
            return f"{'<=' if left else '>'} {node.threshold:.7g}"
        sent = set(node.levels)
        levels = [
            name for name in self._context.schema.levels[node.feature] if (name in sent) == left
        ]
        return f"= {levels[0]}" if len(levels) == 1 else f"in {{{listing(levels, most)}}}"

    def _report(self) -> Report:
        nodes, total = self.nodes, self._grown[0].reached
        used = list(dict.fromkeys(node.name for node in nodes if node.name is not None))
        heading = [
            f"{'CART' if self._pruning else 'PIC tree'} with {count(len(nodes) // 2, 'split')}"
            + (f", on {listing(used)}" if used else "."),
            f"{self._data_line()}, {self._criterion.replace('_', ' ')}"
            + (f", {count(total, 'permutation')}" if total else "")
            + (f", alpha = {self._alpha:g}" if self._alpha else ""),
        ]
        labels = {0: "all rows"}
        rows: list[list[str] | str] = []
        for i, (node, branch) in enumerate(zip(nodes[:_MOST_ROWS], self._branches, strict=False)):
            for child, left in (node.left, True), (node.right, False):
                if child is not None:
                    labels[child] = f"{node.name} {self._condition(node, left)}"
            value = _show(node.value) + (f" ({max(branch.value):.0%})" if self.classes else "")
            row = ["  " * node.depth + labels[i], f"{node.n:,}", value, node.name or "(leaf)"]
            rows.append([*row, _counts(node)] if total else row)
        if len(nodes) > _MOST_ROWS:
            rows.append(f"and {len(nodes) - _MOST_ROWS:,} more nodes")
        header = ["node", "rows", "class" if self.classes else "mean", "splits on"]
        header += ["split/reached"] if total else []
        features = dict.fromkeys(node.feature for node in nodes if node.feature is not None)
        notes = self._notes(nodes) + self._variant_notes(features) + self._data_notes()
        return Report(heading, header, rows, notes, (0,))

    def _notes(self, nodes: list[Node]) -> list[str]:
        notes, total, alpha = [], self._grown[0].reached, self._alpha
        if total:
            notes.append(
                "Reached: how many permuted trees got to this node. Split: in how many of those "
                "the real split beat every fake one."
            )
        if total and alpha:
            needed = math.ceil(round((1 - alpha) * total, 6))
            notes[0] += f" The tree keeps splits made by {needed:,} or more."
            close = [n for n in nodes if n.split and is_close_call(n.split / total, alpha, total)]
            notes += [close_call_note(count(len(close), "split"))] if close else []
        if self._pruning and self._pruning.penalty:
            how = " by cross-validation" if self._pruning.errors is not None else ""
            notes.append(
                f"Pruned{how} from {self._pruning.leaves[0]:,} leaves, at a penalty of "
                f"{self._pruning.penalty:.4g}."
            )
        if any(node.depth == self._max_depth for node in nodes):
            notes.append("The tree reached max_depth. Raise it to see whether it would grow.")
        return notes


def _show(value: Any) -> str:
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def _counts(node: Node) -> str:
    return "" if node.reached is None else f"{node.split}/{node.reached}"
