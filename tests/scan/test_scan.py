"""A scan gives each response what a test of its own, and `discover`, would."""

import bed_reader
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpic
from jaxpic.core.references.flip import Flip
from jaxpic.methods.scan import job, passes
from tests.support import Watched, orders
from tests.twins import scan as twin

rng = np.random.default_rng(0)
n, p, m = 120, 200, 8
X = rng.normal(size=(n, p))
for j in range(1, p):
    X[:, j] = 0.8 * X[:, j - 1] + 0.6 * X[:, j]
C = rng.normal(size=(n, 2))
WINDOWS = np.array([(17 * j, 17 * j + 50 + 4 * j) for j in range(m)])
Y = rng.normal(size=(n, m)) + C[:, :1]
for j, columns in {0: [20], 2: [40, 75], 5: [90, 120, 150], 6: [130]}.items():
    Y[:, j] += X[:, columns] @ rng.uniform(0.6, 1.1, len(columns))
Y[:15, 2] = Y[40:44, 3] = Y[::7, 6] = np.nan
OPTIONS = {"covariates": C, "n_permutations": 200}


def scan(Y=Y, windows=WINDOWS, X=X, **options):
    return jaxpic.scan(X, Y, windows=windows, **OPTIONS | options)


def assert_as_discover(result, X, Y, **options):
    assert result.passed.sum() >= 2
    for j in np.flatnonzero(result.passed):
        (a, b), ours = WINDOWS[j], result[j]
        own = options | {"groups": options["groups"][a:b]} if "groups" in options else options
        window = X.iloc[:, a:b] if hasattr(X, "iloc") else X[:, a:b]
        theirs = jaxpic.discover(window, Y[:, j], missing="drop", **OPTIONS | own)
        assert_array_equal(ours.selected, theirs.selected + a)
        assert_allclose(ours.deviance, theirs.deviance, rtol=1e-6)
        new = {"covariates": C, "offset": 0}
        assert_allclose(ours.predict(X, **new), theirs.predict(window, **new), atol=1e-5)
        assert_allclose(ours.evidence[a:b], theirs.evidence[: b - a], atol=0.01)
        for one, other in zip(ours.signals, theirs.signals, strict=True):
            assert_array_equal(one.members, other.members + a)
            assert_allclose(one.probabilities, other.probabilities, rtol=2e-3)
            assert_allclose(np.log(one.pvalue), np.log(other.pvalue), rtol=1e-3)


def test_pvalues_are_those_of_a_regression_for_every_draw():
    weak = Y[:, [1, 3, 4, 7]] + X[:, 3:4] * [0, 0.1, 0.25, 0.3]
    result, draws = scan(weak, [(0, 6)] * 4), []
    for y, found in zip(weak.T, result.to_frame(per="response").itertuples(), strict=True):
        rows = ~np.isnan(y)
        ones, flip = np.ones(rows.sum()), Flip(jax.random.key(0))
        signs = jax.vmap(lambda b: flip.draw(None, b, ones, ones))(np.arange(200))  # noqa: B023
        moves = orders(int(rows.sum()), 200), np.asarray(signs)
        expected = twin.pvalue(X[rows, :6], C[rows], y[rows], *moves)
        assert found.fitted or (found.pvalue, found.n_draws) == pytest.approx(expected)
        draws += [found.n_draws] * (not found.fitted)
    assert min(draws) < 40 < max(draws) == 200


def test_qvalues_are_those_of_benjamini_and_hochberg():
    result = scan()
    assert_allclose(result.qvalues, stats.false_discovery_control(result.pvalues))
    assert np.flatnonzero(result.passed).tolist() == [0, 2, 5, 6]


def test_signals_are_those_of_discover():
    assert_as_discover(scan(), X, Y)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"weights": rng.uniform(1, 3, n), "offset": C[:, 1] ** 2, "key": 5, "coverage": 0.8},
        {"blocks": np.arange(n) % 3, "clusters": np.arange(n) // 2, "max_steps": 2},
        {"groups": [j // 2 if 94 <= j < 100 else None for j in range(p)]},
        {"weights": "estimated"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_so_they_are_with_other_options(options):
    assert_as_discover(scan(**options), X, Y, **options)


@pytest.mark.slow
def test_so_they_are_for_cases_and_controls_beside_quantities():
    mixed = Y.copy()
    mixed[:, [0, 6]] = np.where(np.isnan(Y), np.nan, Y > 0)[:, [0, 6]]
    assert scan(mixed, event=0).pvalues[2] == scan().pvalues[2]
    result = scan(mixed)
    assert result[6].classes == (0, 1)
    assert result[2].classes is None
    assert_as_discover(result, X, mixed)


@pytest.mark.slow
def test_so_they_are_with_a_factor_before_the_window():
    frame = pd.DataFrame(X).add_prefix("v")
    frame["v20"] = pd.qcut(frame["v20"], 4, labels=list("abcd"))
    assert_as_discover(scan(X=frame), frame, Y)


@pytest.mark.slow
def test_a_group_that_reaches_into_a_window_counts_whole():
    groups = ["pair" if j in (20, 150) else None for j in range(p)]
    assert scan(Y[:, :1], WINDOWS[:1], groups=groups)[0].selected.tolist() == [20, 150]


def test_a_kept_factor_shifts_no_window():
    frame, site = pd.DataFrame(X).add_prefix("v"), np.array(list("abc") * 40)
    frame["v0"] = site
    ours = scan(X=frame, keep="v0")
    theirs = scan(
        X=X[:, 1:],
        windows=np.maximum(WINDOWS - 1, 0),
        covariates={"s": site, "a": C[:, 0], "b": C[:, 1]},
    )
    assert_allclose(np.log(ours.pvalues), np.log(theirs.pvalues), rtol=1e-3)
    assert_array_equal(ours[5].selected, theirs[5].selected + 1)


@pytest.mark.optimised
def test_a_response_gets_the_same_bits_in_any_company(monkeypatch):
    monkeypatch.setattr(passes, "scratch", lambda _: 64 * n)  # Several tiles.
    whole = scan()
    for chosen in [5], [6, 3, 2], [7, 0, 0, 1]:
        part = scan(Y[:, chosen], WINDOWS[chosen])
        assert_array_equal(part.pvalues, whole.pvalues[chosen])
        for k, j in enumerate(chosen):
            assert_array_equal(part[k].coef, whole[j].coef)
            assert [s.pvalue for s in part[k].signals] == [s.pvalue for s in whole[j].signals]


def test_bad_responses_are_listed_and_change_nothing():
    few = np.where(np.arange(n) < 4, Y[:, 0], np.nan)
    bad = {
        "constant": np.ones(n),
        "missing in every row": np.full(n, np.nan),
        "4 values": few,
        "infinite": np.append(np.inf, Y[1:, 0]),
        "explain it exactly": C @ [1, 2] + 3,
        "holds text": np.array(["a", "b"] * 60),
        "dates": pd.date_range("2020-01-01", periods=n),
        "overflow": Y[:, 0] * 1e200,
        "window is empty": Y[:, 0],
        "adds anything": Y[:, 0],
    }
    windows = [(0, 50)] * 8 + [(7, 7), (198, 200), (0, 50)]
    useless = np.column_stack([X[:, :198], np.ones(n), C[:, 0]])
    with pytest.warns(UserWarning, match="Skipped 10 responses. The first is 'constant'"):
        result = scan(pd.DataFrame(bad | {"good": Y[:, 0]}), windows, useless, family="gaussian")
    assert list(result.skipped) == list(bad)
    assert all(name in reason for name, reason in result.skipped.items())
    assert np.isnan(result.pvalues[:-1]).all()
    assert result.qvalues[-1] == result.pvalues[-1] == scan().pvalues[0]
    assert "missing in every row" in result.summary()
    with pytest.raises(KeyError, match="skipped: Its window is empty"):
        result["window is empty"]


def test_a_variant_whose_carriers_have_no_response_is_excluded():
    rare = X.copy()
    rare[:, 50] = np.arange(n) < 3
    result = scan(X=rare)
    assert list(result[2].excluded) == ["x50"]
    assert not result[1].excluded
    assert_array_equal(result[2].selected, scan()[2].selected)


@pytest.mark.slow
@pytest.mark.parametrize("value", [-9999, 1e12])
def test_a_huge_value_in_a_row_without_the_response_hides_nothing(value):
    failed = X.copy()
    failed[0, 40] = value
    ours, expected = (scan(Y[:, 2], WINDOWS[2:3], each) for each in (failed, X))
    assert not ours[0].excluded
    assert_array_equal(ours[0].selected, expected[0].selected)
    assert_allclose(np.log(ours.pvalues), np.log(expected.pvalues), rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clusters": np.arange(n) % 7}, "With 7 clusters no p-value is below 0.016.* unless 3 do"),
        ({"event": "case"}, "no response was read as two labels"),
        ({"Y": {"a": Y[:, 0], "b": pd.date_range("2020", periods=n)}, "windows": None}, "dates"),
        ({"windows": [(9, 2), *WINDOWS[1:]]}, "ends before it starts"),
    ],
)
def test_what_would_puzzle_gets_a_warning(options, message):
    with pytest.warns(UserWarning, match=message):
        assert scan(**options).pvalues.size


def test_a_column_and_its_mirror_image_share_a_set_and_a_product(monkeypatch):
    counts = np.digitize(X, [0.3, 1.2])
    copies, expected = np.hstack([counts, 2 - counts]), scan(Y, None, counts)
    result = scan(Y, [(0, 2 * p)] * (m - 1) + [(p, 2 * p)], copies)
    assert_allclose(result.pvalues, expected.pvalues, rtol=0.3)  # Tails go by the terms' number.
    assert set(result[0].signals[0].members) >= {(lead := expected[0].selected[0]), lead + p}
    sizes, make_tile = [], passes.make_tile
    monkeypatch.setattr(passes, "make_tile", lambda *a: sizes.append(len({*a[1]})) or make_tile(*a))
    scan(Y[:, :1], None, copies)
    assert sizes == [p + 1]  # One more is the padding.


def test_new_windows_and_missing_rows_compile_nothing(compilations):
    scan()
    compilations.clear()
    holes = np.where(rng.random(Y.shape) < np.linspace(0, 0.3, m), np.nan, Y)
    assert scan(holes, [(a // 3, b) for a, b in WINDOWS]).passed.any()
    assert not compilations


@pytest.mark.slow
@pytest.mark.usefixtures("each_back_end")
def test_nor_do_they_for_another_family(compilations):
    cases = (rng.random((n, 12)) < 0.4).astype(float)
    scan(cases[:, :2], WINDOWS[:2], fdr=1e-9, family="probit")
    first = len(compilations)
    cases[rng.random(cases.shape) < np.linspace(0, 0.5, 12)] = np.nan
    scan(cases, [(j, 20 + 15 * j) for j in range(12)], fdr=1e-9, family="probit")
    assert len(compilations) <= first + 2


def test_responses_share_their_passes_over_a_file(monkeypatch):
    monkeypatch.setattr(passes.memory, "available_bytes", lambda: 4 * 2**23)
    monkeypatch.setattr(passes.Passes, "_tile", forgetful(passes.Passes._tile))
    source, noise = Watched(X), rng.normal(size=(n, 30))
    scan(noise, None, source, fdr=1e-9)
    # One checks X, one finds the best columns, and up to three make the draws. One more serves the
    # responses whose residuals are clipped.
    assert 3 <= sum(len(columns) == p for columns in source.reads) <= 6


def forgetful(tile):
    return lambda self, i: self._tiles.clear() or tile(self, i)


def test_little_memory_changes_nothing(monkeypatch):
    monkeypatch.setattr(passes, "scratch", lambda _: 64 * n)
    expected = scan()
    monkeypatch.setattr(passes.memory, "available_bytes", lambda: 2**17)
    monkeypatch.setattr(job, "_BATCH_BYTES", 2**17)
    assert scan().to_frame().equals(expected.to_frame())


def test_genotypes_on_disk_give_what_their_counts_do(tmp_path):
    counts = np.digitize(X, [0.3, 1.2]).astype(np.float32)
    counts[rng.random(X.shape) < 0.02] = np.nan
    places = {
        "chromosome": ["7"] * 60 + ["8"] * (p - 60),
        "bp_position": 1000 * np.arange(1, p + 1),
    }
    bed_reader.to_bed(tmp_path / "g.bed", counts, places)
    ours, theirs = scan(X=tmp_path / "g.bed"), scan(X=counts, missing="mean")
    assert_allclose(np.log(ours.pvalues), np.log(theirs.pvalues), rtol=1e-3)
    assert ours.to_frame()["position"].tolist()[0] == 1000 * (theirs[0].selected[0] + 1)
    assert "chromosome 7" in ours[0].plot().get_xlabel()
    assert_allclose(*(r[0].predict(counts, covariates=C) for r in (ours, theirs)), atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Y": Y.T}, "Pass Y.T"),
        ({"Y": Y[:, :0], "windows": None}, "no columns"),
        ({"Y": pd.DataFrame(Y, columns=list("aabcdefg"))}, "Y has 2 columns named 'a'"),
        ({"windows": WINDOWS[1:]}, r"shape \(8, 2\)"),
        ({"windows": WINDOWS * 1000}, "searchsorted"),
        ({"windows": WINDOWS + 0.5}, "positions of columns"),
        ({"Y": pd.DataFrame(Y), "windows": pd.DataFrame(WINDOWS)[::-1]}, "Y's order"),
        (
            {"Y": pd.DataFrame(Y), "windows": pd.DataFrame(WINDOWS, [2, 9, 0, *range(3, 8)])},
            "Y's order",
        ),
        ({"Y": {"a": Y[:, 0], "b": Y[1:, 1]}}, "'b' has shape"),
        ({"family": jaxpic.Loss(lambda eta, y: (eta - y) ** 2)}, "shape"),
        ({"X": np.column_stack([X, np.zeros((n, 5000)), np.full(n, np.inf)])}, "infinite"),
        ({"Y": pd.DataFrame(Y)[::-1], "covariates": pd.DataFrame(C)}, "indexes"),
        ({"family": "cox"}, "Call discover"),
        ({"family": "gaussian", "event": 1}, "two labels"),
        ({"fdr": 5}, "between 0 and 1"),
        ({"clusters": np.arange(n) % 3}, "3 clusters"),
        ({"X": np.where(X > 3, np.nan, X)}, 'missing="drop"'),
    ],
)
def test_what_is_wrong_for_all_responses_is_an_error(options, message):
    with pytest.raises(ValueError, match=message):
        scan(**options)


def test_one_response_and_a_dict_of_them_are_tables():
    expected = scan(Y[:, :2], None).pvalues
    assert scan(Y[:, 0], None).pvalues == expected[0]
    assert scan({"a": Y[:, 0], "b": Y[:, 1]}, None)["a"].selected.tolist() == [20]
