"""What the selection sees, which rows are held out, and what is refused."""

from functools import partial, wraps

import bed_reader
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import jaxpic
from jaxpic.core.families import FAMILIES
from jaxpic.inputs.checked import check_inputs
from jaxpic.methods.infer.split import draw_held_out
from tests.support import genotypes, regression, survey

X, y = regression(120, 3, slopes=(2.0, -1.5))
infer = partial(jaxpic.infer, method=jaxpic.omp)


def test_the_selection_gets_its_own_rows_and_no_others():
    calls, rows = [], np.arange(120)

    @wraps(jaxpic.discover)
    def spy(X, y, **options):
        calls.append((X.matrix, y, options))
        return jaxpic.omp(X, y, missing="mean")

    gaps = np.where(rows[:, None] % 7 == 0, np.nan, X)
    vectors = {
        "weights": 1.0 + rows,
        "offset": rows / 99,
        "blocks": rows % 2,
        "clusters": rows // 3,
    }
    result = jaxpic.infer(gaps, y, method=spy, missing="mean", key=5, **vectors)
    (seen, response, options), used = calls[0], ~result.held_out
    assert_array_equal(seen, gaps[used])  # The gaps are still open, so no mean has leaked.
    assert_array_equal(response, y[used])
    for name, values in vectors.items():
        assert_array_equal(options[name], values[used])
    assert options["key"] == 5
    assert not set(vectors["clusters"][used]) & set(vectors["clusters"][~used])
    assert "Used the mean for" in result.summary()


@pytest.mark.parametrize("family", ["binomial", "multinomial", "cox"])
def test_the_split_is_even_in_each_class_and_block(family):
    rng = np.random.default_rng(0)
    labels, blocks = rng.random(120) < 0.2, rng.integers(0, 3, 120)
    response = (rng.random(120), labels) if family == "cox" else labels
    observed = check_inputs(FAMILIES[family], X, response, blocks=blocks).observed
    splits = np.array([draw_held_out(key, observed, np.arange(120), 0.3) for key in range(200)])
    for cell in [labels, ~labels, *((labels == k % 2) & (blocks == k // 2) for k in range(6))]:
        assert np.abs(splits[:, cell].sum(axis=1) - 0.3 * cell.sum()).max() < 1
    assert np.abs(splits.mean(axis=0) - 0.3).max() < 0.13


def test_small_blocks_stay_whole_and_count_as_clusters():
    pairs = np.arange(120) // 2
    result = infer(X, y, blocks=pairs)
    assert_array_equal(result.intervals, infer(X, y, clusters=pairs).intervals)
    assert "The blocks are small" in result.summary()
    nested = infer(X, y, blocks=pairs, clusters=np.arange(120))
    assert_array_equal(nested.intervals, result.intervals)
    crossed = infer(X, y, blocks=pairs, clusters=np.arange(120) % 30)
    assert_array_equal(crossed.held_out[:30], crossed.held_out[30:60])


def test_the_summary_does_not_claim_that_the_fit_adjusts_for_blocks():
    summary = " ".join(infer(X, y, blocks=np.arange(120) % 3).summary().split())
    assert "adjusts for the blocks only if their label is in keep" in summary
    assert "allow for" not in summary


def test_a_y_that_varies_only_in_the_other_rows_is_not_called_constant():
    spike = 1.0 * (np.arange(120) == np.flatnonzero(~infer(X, y).held_out)[0])
    with pytest.raises(ValueError, match="y has one value in all 60 held-out rows"):
        infer(X, spike)


def test_a_factor_whose_levels_are_the_clusters_is_adjusted_for():
    state = np.array([f"s{k:02}" for k in np.arange(120) // 5])
    with pytest.warns(UserWarning, match="each level of the factor lies in one cluster") as caught:
        result = infer(X, y, clusters=state, covariates={"state": state})
    assert len(caught) == 1
    held = result.held_out
    design = np.column_stack([X[held, :2], pd.get_dummies(state[held])])
    assert_allclose(result.coef[:2], np.linalg.lstsq(design, y[held])[0][:2])
    assert np.isfinite(result.intervals[:2]).all()
    assert np.isnan(result.intervals[2:]).all()


def test_dropped_rows_are_in_neither_part():
    weights, gaps = 1.0 * (np.arange(120) >= 4), np.where(np.arange(120) == 9, np.nan, y)
    result = infer(X, gaps, weights=weights, missing="drop")
    assert not result.held_out[[0, 1, 2, 3, 9]].any()
    assert result.held_out.sum() in (57, 58)
    with pytest.raises(ValueError, match=r"in column 'x0', row 9\."):
        infer(X * (gaps / y)[:, None], y)


def test_a_frame_with_factors_a_named_response_and_covariates():
    table, response = survey()
    frame = pd.DataFrame(table).assign(y=response)
    result = infer(frame.drop(columns="visits"), "y", covariates=frame[["visits"]])
    assert sorted(result.names) == ["age", "site"]
    design = pd.get_dummies(frame[["age", "site", "visits"]], drop_first=True).assign(one=1)
    held = result.held_out
    expected = np.linalg.lstsq(design[held].astype(float), response[held])[0]
    assert_allclose(result.coef[result.coef != 0], expected[[0, 2, 3, 4, 1]])
    assert_array_equal(np.isnan(result.pvalues), result.coef == 0)


@pytest.mark.parametrize(
    ("level", "rows", "lacking"),
    [
        ("z", 0, r"site\[z\]: in the held-out rows a column is constant"),
        ("a", 0, r"site\[m\], site\[n\]: in the held-out rows"),  # All are compared with "a".
        ("z", 1, r"site\[z\]: the estimate rests on one"),
    ],
)
def test_a_level_that_is_rare_in_the_held_out_rows_has_no_interval(level, rows, lacking):
    held, site = infer(X, y).held_out, np.array(["m", "n"] * 60)
    site[[*np.flatnonzero(~held)[:3], *np.flatnonzero(held)[:rows]]] = level
    with pytest.warns(UserWarning, match=f"no interval for {lacking}"):
        result = infer(X, y, covariates={"site": site})
    assert np.isfinite(result.intervals[:2]).all()
    assert np.isnan(result.intervals[-1]).all()
    assert "nan" not in result.summary()
    result.plot().figure.canvas.draw()


@pytest.mark.slow
def test_x_on_disk_gives_what_it_does_in_memory(tmp_path):
    counts, response = genotypes(101)
    counts = np.where(np.arange(101)[:, None] == np.arange(61), np.nan, counts)
    bed_reader.to_bed(tmp_path / "g.bed", counts)
    np.save(tmp_path / "x.npy", counts)
    run = partial(jaxpic.infer, y=response, method=jaxpic.forward, stop=4, missing="mean")
    expected = run(counts)
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    for source in mapped, sparse.csr_array(counts), tmp_path / "g.bed":
        assert_allclose((result := run(source)).intervals, expected.intervals, 1e-5)
    assert "counted_allele" in result.to_frame()


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        jaxpic.lasso,
        jaxpic.backward,
        partial(jaxpic.bayes, n_steps=256),
        partial(jaxpic.genetic_search, population_size=20, patience=2),
        partial(jaxpic.pic_forest, n_trees=30),
    ],
    ids=lambda method: getattr(method, "func", method).__name__,
)
def test_any_method_leads_to_the_same_unpenalised_fit(method):
    options = {"keep": [2], "clusters": np.arange(120) // 2}
    result = jaxpic.infer(X, y, method=method, **options)
    assert sorted(result.selected) == [0, 1]
    assert_allclose(result.intervals, infer(X, y, **options).intervals)
    assert "clusters all the same." in " ".join(result.summary().split())


ROWS = np.arange(120)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"holdout": 0.05}, "has 6 rows, too few: intervals need at least 11. Raise holdout"),
        ({"holdout": 0.1}, "has 12 rows, too few: intervals for 2 coefficients need at least 13"),
        ({"holdout": 0.99}, "omp failed on the . rows? that holdout leaves for selection"),
        ({"holdout": 1}, "holdout must be a number strictly between 0 and 1"),
        ({"level": 95}, "level must be a number strictly between 0 and 1"),
        ({"clusters": ROWS % 12}, "has 6 clusters, too few"),
        ({"method": jaxpic.cart}, "cart does not select one set of columns"),
        ({"method": jaxpic.scan}, "scan does not select one set of columns"),
        ({"method": "lasso"}, "method must be one of jaxpic's selecting functions"),
        ({"offset": y}, "omp takes no option 'offset'"),
        ({"kep": [0]}, "Did you mean 'keep'"),
        ({"family": "poisson"}, 'omp selects only for family="gaussian"'),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        infer(X, y, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "response", "message"),
    [
        ("binomial", ROWS < 12, "has 6 rows of the rarer class, too few"),
        ("cox", (1.0 + ROWS, ROWS < 12), "has 6 events, too few"),
        ("poisson", 2.0 * (ROWS < 12), r"has \d rows with a count above zero, too few"),
        ("multinomial", np.where(ROWS < 4, 2, ROWS % 2), "has 2 rows of the class 2, too few"),
    ],
)
def test_too_few_events_are_refused(family, response, message):
    with pytest.raises(ValueError, match=message):
        jaxpic.infer(X, response, family=family)


@pytest.mark.slow
def test_a_rare_class_is_doubted_though_the_others_are_common():
    classes = np.where(ROWS < 10, 2, ROWS % 2)
    with pytest.warns(UserWarning, match="only 5 rows of the class 2 for 2 coefficients"):
        jaxpic.infer(X[:, 2:], classes, family="multinomial", covariates=X[:, :2])
