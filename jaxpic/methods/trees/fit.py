"""Regression and classification trees: `pic_tree` (Lysen 2009, chapter 7) and `cart`.

Both split each node where impurity drops most (`core/trees/impurity.py`). `pic_tree` stops by
permutations (`growth.py`), and `cart` prunes the whole tree afterwards (`pruning.py`).
"""

import math
from functools import partial
from numbers import Real

import numpy as np

from jaxpic.core.options import as_key, check_level, check_limit
from jaxpic.inputs.types import Key, ResponseLike, TableLike, Vector
from jaxpic.methods.trees.growth import PermutedTrees, grow_tree
from jaxpic.methods.trees.preparation import TreeOptions, prepare_trees
from jaxpic.methods.trees.pruning import collapse_penalties, held_out_losses
from jaxpic.problem.call import one_call
from jaxpic.problem.resampling import check_permutations, cross_validate
from jaxpic.results.pic import warn_if_coarse
from jaxpic.results.trees.branches import cut, paths
from jaxpic.results.trees.tree import Pruning, Tree

_FOLDS = 10


@one_call
def pic_tree(
    X: TableLike,
    y: ResponseLike,
    *,
    key: Key = 0,
    alpha: float = 0.1,
    n_permutations: int = 1000,
    criterion: str = "auto",
    min_leaf: int = 5,
    max_depth: int | None = None,
    weights: Vector | None = None,
    missing: str = "raise",
    progress: bool | str = "auto",
) -> Tree:
    """A tree that keeps only the splits that beat permuted columns (Lysen 2009, chapter 7).

    Each of N trees grows on X beside a copy whose rows are permuted afresh in every node, and ends
    wherever a permuted column splits best. The result has the splits that at least 1 - alpha of the
    N trees make.

    Args:
        X: An array or a data frame. A categorical or text column splits by subsets of its levels.
        y: Numbers, or labels of any number of classes.
        key: An int or a JAX key.
        alpha: On pure noise, the chance that the root is split.
        n_permutations: N.
        criterion: "squared_error", "gini", "entropy" or "misclassification". "auto" takes squared
            error for numbers, and Gini for text, booleans and categoricals.
        min_leaf: The fewest rows in a leaf.
        max_depth: The most splits on the way to a leaf.
        weights: A weight for each row in the means, shares and impurities. It is permuted with
            its y, and `min_leaf` still counts rows.
        missing: "raise"; "drop" the rows; or "mean", which gives a factor its commonest level.

    The other options are those of `jaxpic.pic`.

    Returns:
        A `jaxpic.Tree`, with `predict` and its `nodes`. Each node says how many of the N trees
        reach it and split it.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> root = jaxpic.pic_tree(X, y, max_depth=1).nodes[0]
    >>> names[root.feature], round(root.threshold, 2), root.split, root.reached
    ('s5', 4.6, 1000, 1000)
    """
    alpha = check_level("alpha", alpha)
    count = check_permutations(n_permutations)
    depth, key = check_limit("max_depth", max_depth), as_key(key)
    options = TreeOptions(criterion=criterion, min_leaf=min_leaf, weights=weights, missing=missing)
    data, context = prepare_trees(X, y, options)
    warn_if_coarse(alpha, count)
    branches = grow_tree(data, np.arange(context.n_rows), depth, PermutedTrees(key), count)
    return Tree(context, tuple(branches), data.criterion.name, max_depth, alpha, None)


@one_call
def cart(
    X: TableLike,
    y: ResponseLike,
    *,
    key: Key = 0,
    prune: str | float | None = "cv",
    n_permutations: int | None = None,
    criterion: str = "auto",
    min_leaf: int = 5,
    max_depth: int | None = None,
    weights: Vector | None = None,
    missing: str = "raise",
    progress: bool | str = "auto",
) -> Tree:
    """A classification or regression tree (Breiman et al. 1984), grown as by `pic_tree`.

    Weakest-link pruning minimises impurity / n + penalty * leaves.

    Args:
        prune: "cv" chooses the penalty by 10-fold cross-validation, a number is the penalty, and
            None keeps the whole tree.
        n_permutations: If given, each node also records how many of that many permuted trees reach
            it and split it, as in `pic_tree`.

    The other options are those of `jaxpic.pic_tree`.

    Returns:
        A `jaxpic.Tree`, with `predict` and its `nodes`. Its `pruning` has the penalties that were
        tried.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> len(jaxpic.cart(X, y, prune=None, max_depth=2).nodes)
    7
    """
    is_penalty = isinstance(prune, Real) and not isinstance(prune, bool) and 0 <= prune < math.inf
    if not (is_penalty or prune is None or prune == "cv"):
        raise ValueError(f"prune must be 'cv', a penalty of 0 or more, or None, not {prune!r}.")
    count = None if n_permutations is None else check_permutations(n_permutations)
    depth, key = check_limit("max_depth", max_depth), as_key(key)
    options = TreeOptions(criterion=criterion, min_leaf=min_leaf, weights=weights, missing=missing)
    data, context = prepare_trees(X, y, options)
    rows = np.arange(context.n_rows)
    branches = grow_tree(data, rows, depth)
    collapse = collapse_penalties(branches)
    penalties, errors = np.unique(collapse), None
    leaves = 1 + len(collapse) - np.searchsorted(np.sort(collapse), penalties, side="right")
    if prune == "cv":
        each, n = partial(map, partial(held_out_losses, data, depth, penalties)), len(rows)
        errors = np.sum(cross_validate(key, n, min(_FOLDS, n), each), axis=0) / n
        prune = penalties[errors <= errors.min() * (1 + 1e-12)][-1]
    penalty = float(prune or 0)
    branches = cut(branches, collapse > penalty)
    if count:
        splits = {path for path, node in zip(paths(branches), branches, strict=True) if node.right}
        branches = grow_tree(data, rows, depth, PermutedTrees(key, splits), count)
    pruning = Pruning(penalty, penalties, leaves, errors)
    return Tree(context, tuple(branches), data.criterion.name, max_depth, None, pruning)
