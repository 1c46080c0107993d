"""The ordinary hard cases, which every method must pass."""

import inspect
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpic
from tests.support import regression


def scan(X, y, **options):
    return jaxpic.scan(X, y, n_permutations=99, **options)[0]


SHRINKING = ("stagewise", "lars", "lasso", "elastic_net", "group_lasso", "dantzig", "ridge")
SELECTORS = {
    "pic": partial(jaxpic.pic, n_permutations=99),
    "pic with rotations": partial(jaxpic.pic, n_permutations=99, reference="rotation"),
    "discover": partial(jaxpic.discover, n_permutations=99),
    "scan": scan,
    "fsr": partial(jaxpic.fsr, n_replicates=40),
    "forward": jaxpic.forward,
    "forward by bic": partial(jaxpic.forward, stop="bic"),
    "forward by nams": partial(jaxpic.forward, stop=jaxpic.rules.NoiseAddition(n_replicates=20)),
    "backward by pic": partial(jaxpic.backward, criterion="pic", n_permutations=99),
    "stepwise by pic": partial(jaxpic.stepwise, criterion="pic", n_permutations=99),
    "bayes": partial(jaxpic.bayes, n_steps=256),
    "genetic_search": partial(jaxpic.genetic_search, population_size=40, patience=5),
    "pic on lars": partial(jaxpic.pic, n_permutations=99, path="lars"),
    **{name: getattr(jaxpic, name) for name in SHRINKING},
    "grouping_search": partial(jaxpic.grouping_search, n_schemes=4, n_groups=3, patience=3),
    "sis": partial(jaxpic.sis, size=4),
} | {
    name: getattr(jaxpic, name)
    for name in ["backward", "stepwise", "best_subset", "omp", "isis", "pc_simple", "streamwise"]
}
TREES = {
    "pic_tree": partial(jaxpic.pic_tree, n_permutations=99),
    "cart": jaxpic.cart,
}
ENSEMBLES = {
    "pic_forest": partial(jaxpic.pic_forest, n_trees=30),
    "pic_boost": partial(jaxpic.pic_boost, learning_rate=0.3),
}
METHODS = SELECTORS | TREES | ENSEMBLES
METHODS["infer"] = partial(jaxpic.infer, method=jaxpic.forward)
METHODS["compare"] = partial(jaxpic.compare, rules=["ric", "bic", "loo"])
IN_ORDER_OF_STRENGTH = ("pic", "pic with rotations", "fsr", "forward", "omp", "stagewise", "sis")


def only(*names):
    return pytest.mark.parametrize("select", names, indirect=True)


def all_but(*names):
    """For a case that goes against what these methods are."""
    return only(*(name for name in SELECTORS if name not in names))


SCREENING = ("sis", "pc_simple", "streamwise")
PENALISED = ("lasso", "elastic_net", "group_lasso", "dantzig", "ridge")

# With the slopes 1, 2, 4, ..., 2048 and next to no noise, a method selects all 12 columns, except
# for these. Each finds at least so many of the strongest, and selects at most so many in all.
ALL_SIGNAL = {
    "sis": (4, 4),  # Its size is given.
    "pc_simple": (2, 5),  # These two test a column while stronger ones are still in the residual.
    "streamwise": (2, 5),
    "pic on lars": (7, 11),  # Shrinkage leaves strong signals in the residual, which hide the weak.
    "stagewise": (10, 10),  # A slope below half a step, which is about 2.4, is never nudged.
    "bayes": (5, 5),  # With g = n, the prior takes 1 / 60 of the signal for noise.
    "lasso": (10, 11),  # The grid ends at a penalty of about 2.
    "group_lasso": (10, 11),
    "dantzig": (7, 7),  # The grid ends at a penalty of about 21.
}


@pytest.fixture(params=SELECTORS)
def select(request):
    return METHODS[request.param]


@pytest.fixture
def name(request):
    """That of the method under test."""
    return request.node.callspec.params["select"]


@pytest.fixture
def data():
    return regression(slopes=(2.0, -1.5, 1.5), rho=0)


def assert_usable(result, X):
    assert np.isfinite(result.predict(X)).all()
    assert np.isfinite(result.coef).all()
    assert "nan" not in result.summary()
    assert result.size == len(result.selected) == len(result.names) == result.mask.sum()
    assert not result.coef[~result.mask].any()
    assert ("<table>" in result._repr_html_()) == bool(len(result.to_frame()))
    result.plot().figure.canvas.draw()


@pytest.mark.slow
def test_constant_columns_are_excluded_and_listed(select, data):
    X, y = data
    X[:, 4], X[:, 9] = 0.1, 0
    result = select(X, y)
    assert result.excluded == {"x4": "constant", "x9": "constant"}
    assert "Excluded as constant: x4, x9" in result.summary()
    assert result.mask[:3].all()
    assert_usable(result, X)


@all_but("scan")  # It skips a response that cannot be tested, as tests/scan checks.
def test_nothing_but_constant_columns(select, data):
    result = select(np.ones((60, 12)), data[1])
    assert (result.size, len(result.excluded), result.stop_reason) == (0, 12, "rank")
    assert_allclose(result.predict(data[0]), data[1].mean())


@all_but("sis", "ridge", "elastic_net")
def test_of_equal_columns_the_first_enters(select, data, name):
    X, y = data
    X = np.tile(X[:, :3], 4) * np.repeat([1, -3, 0.1, 1], 3)
    result = select(X, y)
    assert sorted(result.selected) == [0, 1, 2]
    # These do not look for a column that could still enter, so their own rule ends them.
    assert result.stop_reason == ("rule" if name in (*PENALISED, *SCREENING, "isis") else "rank")
    assert_usable(result, X)


@all_but(*SCREENING, *SHRINKING, "bayes")  # For it any three columns tie, so none reaches a half.
def test_duplicated_rows_stop_at_the_rank(select, data, name):
    X, y = np.tile(data[0][:4], (15, 1)), np.tile(data[1][:4], 15)
    result = select(X, y + 1e-3 * data[1])
    # Four distinct rows leave room for three slopes. The third is too weak for the strict rules.
    is_strict = name in ("forward", "forward by nams", "isis", "discover", "scan")
    expected = (2, "rule") if is_strict else (3, "rank")
    assert (result.size, result.stop_reason) == expected
    if hasattr(result, "order"):
        assert len(result.order) == 3
        assert "ended at the rank" in result.summary()
    assert_usable(result, X)


@pytest.mark.slow
@all_but(*SCREENING, *SHRINKING)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_exact_fit_is_named(select, data, dtype):
    X = data[0].astype(dtype)
    result = select(X, 3 * X[:, 5] - X[:, 2] + 1)
    assert (sorted(result.selected), result.stop_reason) == ([2, 5], "exact_fit")
    assert_usable(result, X)


def test_units_and_offsets_do_not_matter(select, data):
    X, y = data
    units = 10.0 ** np.linspace(-25, 25, 12)
    # The elastic net's two penalties are in different units of y, so rescaling y changes their mix.
    factor = 1 if select is jaxpic.elastic_net else 1e10
    tidy, scaled = select(X, y), select(X * units, y * factor)
    assert_array_equal(scaled.selected, tidy.selected)
    assert_allclose(scaled.coef * units, tidy.coef * factor, rtol=1e-6)
    assert_array_equal(select(X + 1e9, y - 1e9).selected, tidy.selected)


@all_but("streamwise")
def test_column_order_and_the_sign_of_y_do_not_matter(select, data):
    X, y = data
    chosen = select(X, y).mask
    assert_array_equal(select(X[:, ::-1], y).mask[::-1], chosen)
    assert_array_equal(select(X, -y).mask, chosen)


def test_no_signal_and_all_signal_are_valid_results(select, data, name):
    X, y = data
    design = np.column_stack([np.ones(60), X])
    noise = y - design @ np.linalg.lstsq(design, y)[0]
    nothing = select(X, noise)
    assert nothing.size == {"sis": 4, "ridge": 12}.get(name, 0)  # Their sizes are fixed.
    assert_allclose(nothing.coef, 0, atol=1e-12)
    assert_usable(nothing, X)

    everything = select(X, X @ 2.0 ** np.arange(12) + noise / 100)
    strongest, most = ALL_SIGNAL.get(name, (12, 12))
    assert everything.mask[-strongest:].all()
    assert everything.size <= most
    assert_usable(everything, X)


@only("backward", "backward by pic", "best_subset")
def test_more_columns_than_rows_are_refused_with_a_remedy(select):
    with pytest.raises(ValueError, match=r"se jaxpic\.(stepwise|grouping_search)"):
        select(*regression(p=200))


@pytest.mark.slow
@all_but("backward", "backward by pic", "best_subset")
def test_more_columns_than_rows(select):
    X, y = regression(p=200, slopes=(4, -3), rho=0)
    result = select(X, y)
    assert result.mask[:2].all()
    assert_usable(result, X)


@only(*IN_ORDER_OF_STRENGTH)
def test_very_strong_effects_are_ranked_by_statistic(select, data):
    X, y = data
    X[:, 3], X[:, 7] = y + 1e-4 * X[:, 3], y + 1e-5 * X[:, 7]
    assert select(X, y).selected[0] == 7


def test_lists_and_a_column_response_work_and_nothing_is_changed(select, data):
    X, y = data
    X.flags.writeable = y.flags.writeable = False
    before = X.copy(), y.copy()
    assert_array_equal(select(X.tolist(), y[:, None]).coef, select(X, y).coef)
    assert_array_equal(X, before[0])
    assert_array_equal(y, before[1])


@pytest.mark.parametrize(("value", "kind"), [(np.nan, "missing"), (-np.inf, "infinite")])
@only(*METHODS)
def test_a_bad_value_is_found_and_named(select, data, value, kind, name):
    X, y = data
    spoiled = X.copy()
    spoiled[[17, 40], 8] = value
    with pytest.raises(ValueError, match=f"2 {kind} values, the first in column 'x8', row 17"):
        select(spoiled, y)
    if name != "scan":
        with pytest.raises(ValueError, match=f"y has 2 {kind} values, the first in row 17"):
            select(X, spoiled[:, 8])


@only(*(name for name in METHODS if name != "scan"))
def test_unusable_data_gets_a_clear_error(select, data):
    X, y = data
    for arguments, message in [
        ((X, y[1:]), "X has 60 rows but y has 59"),
        ((X[:2], y[:2]), "2 rows, too few"),
        ((X[:, :0], y), "no columns"),
        ((X[:, 0], y), r"X.reshape\(-1, 1\)"),
        ((X, X), "one value per row"),
        (([[1, 2], [3]], [1, 2]), "differ in length"),
    ]:
        with pytest.raises(ValueError, match=message):
            select(*arguments)
    with pytest.raises(TypeError, match="real numbers"):
        select(X * 1j, y)


@pytest.mark.slow
@all_but("scan")
@pytest.mark.parametrize("keep", [[0], [0, 1]])
def test_five_rows_and_kept_columns_give_a_result(select, data, keep, name):
    X, y = data[0][:5, :2], data[1][:5]
    result = select(X, y, keep=keep)
    assert result.mask[keep].all()
    if len(keep) == 2:
        assert (result.size, result.stop_reason) == (0, "rank")
    else:  # With one candidate RIC's penalty is zero, and sis and ridge leave nothing out.
        assert result.size == (name in ("forward", "omp", "sis", "ridge"))
    assert np.isfinite(result.predict(X)).all()
    assert "nan" not in result.summary()
    result.plot().figure.canvas.draw()


def test_covariates_are_kept_columns(select, data):
    X, y = data[0][:5, :2], data[1][:5]
    result, expected = select(X[:, :1], y, covariates=X[:, 1]), select(X, y, keep=[1])
    assert result.coef_names == ["x0", "covariate0"]
    assert_allclose(result.coef, expected.coef)
    assert_allclose(result.predict(X[:, :1], covariates=X[:, 1]), expected.predict(X))


@only(*(name for name in SELECTORS if name != "scan"), "compare")
def test_a_constant_response_is_refused(select, data):
    with pytest.raises(ValueError, match="y is constant"):
        select(data[0], np.full(60, 0.1))


@only(*TREES)
def test_a_constant_response_is_one_leaf(select, data):
    assert [node.value for node in select(data[0], np.full(60, 0.1)).nodes] == [0.1]


def test_no_method_is_left_out():
    """`importance` takes a model too, and has its hard cases among its own tests."""
    functions = {name for name in jaxpic.__all__ if inspect.isfunction(getattr(jaxpic, name))}
    tools = {"load", "enable_cache", "read_genotypes", "read_phenotypes", "cis_windows"}
    without_rows = {"inverse_normal", "discover_summary"}
    assert functions - tools - without_rows - {"importance"} <= set(METHODS)


def used(result):
    """The columns of a tree's splits, or those on which the compared rules agree."""
    assert "nan" not in result.summary()
    result.plot().figure.canvas.draw()
    if isinstance(result, jaxpic.Tree):
        return [node.feature for node in result.nodes if node.feature is not None]
    return result.order[: min(result.sizes.values())].tolist()


@pytest.mark.slow
@only(*TREES, "compare")
def test_other_results_meet_the_same_cases(select, data):
    X, y = data
    X.flags.writeable = y.flags.writeable = False
    tidy = used(select(X, y))
    assert tidy[0] in (0, 1, 2)
    assert used(select(X * 10.0 ** np.linspace(-25, 25, 12), y * 1e10)) == tidy
    assert used(select(X + 1e9, y - 1e9)) == tidy
    assert used(select(X.tolist(), -y[:, None])) == tidy
    assert used(select(X[:, ::-1], y))[0] == 11 - tidy[0]
    assert set(used(select(np.tile(X[:, :3], 4), y))) <= {0, 1, 2}
    assert used(select(np.tile(X[:4], (15, 1)), np.tile(y[:4], 15)))
    assert used(select(X, 3 * X[:, 5] + 1))[0] == 5
    assert used(select(*regression(p=200, slopes=(4,), rho=0)))[0] == 0
    assert select(np.where(np.arange(12) == 4, 0.1, X), y).excluded == {"x4": "constant"}
    assert used(select(np.ones((60, 12)), y)) == []


@pytest.mark.slow
@only(*ENSEMBLES)
def test_ensembles_meet_the_same_cases(select):
    X, y = regression(150, slopes=(2.0, -2.0), rho=0)
    X.flags.writeable = y.flags.writeable = False
    tidy = select(X, y)
    assert sorted(tidy.selected) == [0, 1]
    scaled = select(X * 10.0 ** np.linspace(-25, 25, 12), y * 1e10)
    assert_allclose(scaled.importance, 1e20 * tidy.importance)
    assert_allclose(select(X.tolist(), y[:, None]).predict(X), tidy.predict(X))
    assert sorted(select(X + 1e9, y - 1e9).selected) == sorted(select(X, -y).selected) == [0, 1]
    assert sorted(select(X[:, ::-1], y).selected) == [10, 11]
    assert set(select(np.tile(X[:, :3], 4), y, max_features=1.0).selected) == {0, 1}
    repeated = np.tile(X[:4], (15, 1)), np.tile(y[:4], 15)
    assert_allclose(select(*repeated).predict(X[:4]), y[:4], atol=0.02)
    assert select(X, 3 * X[:, 5] + 1).selected[0] == 5
    assert select(*regression(p=200, slopes=(4,), rho=0)).selected.tolist() == [0]
    assert select(np.where(np.arange(12) == 4, 0.1, X), y).excluded == {"x4": "constant"}


@pytest.mark.slow
@only("infer")
def test_intervals_meet_the_same_cases(select, data):
    X, y = data
    X.flags.writeable = y.flags.writeable = False
    tidy, units = select(X, y), 10.0 ** np.linspace(-25, 25, 12)
    assert tidy.mask[:3].all()
    assert_usable(tidy, X)
    assert_allclose(select(X * units, y * 1e10).intervals * units[:, None], tidy.intervals * 1e10)
    assert_allclose(select(X + 1e9, y - 1e9).intervals, tidy.intervals, atol=1e-4)
    assert_allclose(select(X[:, ::-1].tolist(), -y[:, None]).pvalues[::-1], tidy.pvalues)
    assert sorted(select(np.tile(X[:, :3], 4), y).selected) == [0, 1, 2]
    assert select(X, 3 * X[:, 5] + 1).stop_reason == "exact_fit"
    assert select(*regression(p=200, slopes=(4,), rho=0)).mask[0]
    assert select(np.where(np.arange(12) == 4, 0.1, X), y).excluded == {"x4": "constant"}
    assert_usable(select(np.ones((60, 12)), y), X)
