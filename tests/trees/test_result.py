"""What trees take, and what they show."""

from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpic
from tests.support import regression, survey

TABLE, y = survey(60)
FRAME = pd.DataFrame(TABLE).rename(columns={"age": "<b>$a_b$</b>"})
GROWERS = [partial(jaxpic.pic_tree, n_permutations=19), partial(jaxpic.cart, prune=None)]


@pytest.mark.parametrize("grow", GROWERS)
def test_degenerate_data_ends_cleanly(grow):
    X = np.column_stack([np.arange(60.0), np.ones(60)])
    pure = grow(X, np.where(X[:, 0] < 30, 0.1, 0.7))
    assert [node.threshold for node in pure.nodes] == [29.5, None, None]
    assert pure.excluded == {"x1": "constant"}
    for stump in grow(X * 0, y), grow(X[:4], y[:4]), grow(X, 0 * y), grow(X, ["a"] * 60):
        assert len(stump.nodes) == 1
        assert "0 splits" in stump.summary()
        assert len(set(stump.predict(X))) == 1
        stump.plot().figure.canvas.draw()


def test_neighbouring_floats_are_split_and_units_do_not_matter():
    X = np.repeat([1, np.nextafter(1, 2)], 10)[:, None]
    assert_array_equal(jaxpic.cart(X, np.repeat([0, 1], 10)).predict(X), np.repeat([0, 1], 10))
    X, response = regression(60, 3)
    tidy, far = (GROWERS[1](*data) for data in [(X, response), (X * 1e-25, response + 1e9)])
    assert [node.n for node in far.nodes] == [node.n for node in tidy.nodes]


@pytest.mark.parametrize("grow", GROWERS)
def test_a_tree_prints_saves_and_predicts_by_name(grow, tmp_path):
    tree = grow(FRAME, y)
    assert "site = north" in tree.summary() or "north" in "".join(tree.nodes[0].levels)
    assert "<b>" not in tree._repr_html_()
    assert len(tree.to_frame()) == len(tree.to_frame("polars")) == len(tree.nodes)
    tree.save(tmp_path / "tree.json")
    loaded = jaxpic.load(tmp_path / "tree.json")
    assert (loaded.nodes, loaded.summary()) == (tree.nodes, tree.summary())
    assert_array_equal(loaded.predict(FRAME.iloc[:, ::-1]), tree.predict(FRAME))
    with pytest.warns(UserWarning, match="no row with 'moon'"):
        tree.predict(FRAME.assign(site="moon"))


def test_missing_values_are_treated_as_elsewhere():
    holed = FRAME.copy()
    holed.iloc[3, 0] = holed.iloc[5, 1] = None
    with pytest.raises(ValueError, match="2 missing values"):
        jaxpic.cart(holed, y)
    filled = holed.fillna(
        {FRAME.columns[0]: holed.iloc[:, 0].mean(), "site": holed["site"].mode()[0]}
    )
    tree = GROWERS[1](holed, y, missing="mean")
    assert_allclose(tree.predict(holed), GROWERS[1](filled, y).predict(filled))
    dropped = GROWERS[1](holed, y > 5, missing="drop")
    assert (dropped.nodes[0].n, dropped.classes) == (58, (False, True))
    with pytest.warns(UserWarning, match="no prediction for 2 rows"):
        assert dropped.predict(holed)[3] is None


def test_thirty_leaves_do_not_overlap():
    X, response = regression(600, 3)
    frame = pd.DataFrame(X, columns=["a rather long name of a variable", "b", "<b>$a_b$</b>"])
    pruning = jaxpic.cart(frame, response, prune=None).pruning
    ax = jaxpic.cart(frame, response, prune=pruning.penalties[pruning.leaves >= 30][-1]).plot()
    ax.figure.canvas.draw()
    boxes = [text.get_bbox_patch().get_window_extent() for text in ax.texts]
    assert len(boxes) >= 59
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert min(text.get_fontsize() for text in ax.texts) >= 8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxpic.cart(FRAME, y, prune="yes"), "prune must be"),
        (lambda: jaxpic.cart(FRAME, y, min_leaf=0), "min_leaf must be"),
        (lambda: jaxpic.cart(FRAME, y, criterion="gini"), "60 classes in 60 rows"),
        (lambda: jaxpic.cart(FRAME, FRAME["site"], criterion="squared_error"), "holds labels"),
        (lambda: jaxpic.cart(FRAME, y * 1e200), "Rescale"),
        (lambda: jaxpic.cart(FRAME, y).at(0.1), "Pass n_permutations"),
        (lambda: jaxpic.cart(FRAME, y).predict_proba(FRAME), "regression tree"),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("common", ["a", "c"])
def test_an_unseen_level_goes_with_the_larger_child(common):
    sites = np.array(["a"] * 10 + ["c"] * 10 + [common] * 20)
    dose = np.resize([0.0, 1.0], 40)
    declared = pd.Categorical(sites, ["a", "b", "c"])
    frame = pd.DataFrame({"unused": 1.0, "site": declared, "dose": dose})
    tree = jaxpic.cart(frame, 10.0 * (sites == common) + dose, prune=None)
    rare = "c" if common == "a" else "a"
    new = frame[:4].assign(site=["b", "b", common, rare])
    with pytest.warns(UserWarning, match="no row with 'b'"):
        assert tree.predict(new).tolist() == [10, 11, 10, 1]
