"""`kinship`: the mixed model against a literal one, its promises, and the warning without it."""

import pickle
import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpic
from jaxpic.problem.mixed import spectrum, whitening
from tests.cohorts.designs import linked, sibs, write_bed
from tests.twins import mixed

X, POLYGENIC, K = sibs()
AGE = np.random.default_rng(1).normal(size=len(X))
y = POLYGENIC + 0.9 * X[:, 7] + 0.5 * AGE
FEW = {"n_permutations": 99}


def test_the_heritability_and_each_regression_are_the_literal_ones(each_back_end):
    result = jaxpic.discover(X, y, kinship=K, covariates=AGE, **FEW)
    assert result.heritability == pytest.approx(mixed.heritability(K, AGE, y), abs=1e-5)
    V = mixed.covariance(K, result.heritability)
    table = result.variables()
    for j in 0, 7, 80:
        slopes, errors, _ = mixed.gls(V, np.column_stack([X[:, j], AGE]), y)
        assert_allclose(
            table.loc[j, ["estimate", "standard_error"]].tolist(), [slopes[0], errors[0]]
        )
    assert result.selected.tolist() == [7]
    assert f"The heritability is {result.heritability:.2f}" in result.summary()


def test_the_heritability_is_refitted_once_a_signal_has_entered():
    strong = sibs(share=0.1)[1] + 2 * X[:, 7]
    result = jaxpic.discover(X, strong, kinship=K, **FEW)
    refitted = mixed.heritability(K, X[:, 7], strong)
    assert result.heritability > refitted + 0.2
    slopes, *_ = mixed.gls(mixed.covariance(K, refitted), X[:, 7], strong)
    assert result.coef[7] == pytest.approx(slopes[0], rel=1e-5)
    assert result.predict(X).mean() == pytest.approx(strong.mean())


@pytest.mark.skipif(not shutil.which("gemma"), reason="GEMMA is not installed")
def test_the_heritability_is_gemmas(tmp_path):
    path = write_bed(tmp_path / "g.bed", X, pheno=[*map(str, y)])
    for flags in "-gk 1", "-k output/result.cXX.txt -lmm 1":
        command = ["gemma", "-bfile", "g", *flags.split()]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    log = (tmp_path / "output" / "result.log.txt").read_text()
    pve, error = (
        float(log.split(f"{name} in the null model =")[1].split()[0])
        for name in ("pve estimate", "se(pve)")
    )
    for kinship in "auto", tmp_path / "output" / "result.cXX.txt", path:
        result = jaxpic.discover(path, y, kinship=kinship, **FEW)
        assert result.heritability == pytest.approx(pve, abs=1e-4)
        assert f"standard error {error:.2f}" in result.summary()


def test_a_kinship_that_explains_nothing_changes_nothing():
    plain = jaxpic.discover(X[:, :50], y, **FEW)
    result = jaxpic.discover(X[:, :50], y, kinship=np.eye(len(y)), **FEW)
    assert_allclose(result.coef, plain.coef)
    assert_allclose([s.pvalue for s in result.signals], [s.pvalue for s in plain.signals], 1e-6)
    assert "can hardly tell" in result.summary()


def test_the_scale_of_the_kinship_and_a_constant_in_it_do_not_matter():
    first, second = (jaxpic.discover(X, y, kinship=own, **FEW) for own in (K, 1e6 * K + 3e6))
    assert_allclose(second.coef, first.coef, 1e-5)
    assert second.heritability == pytest.approx(first.heritability, abs=1e-5)


def test_factors_copies_and_constants_are_as_without_a_kinship():
    site = np.resize(["a", "b", "c"], len(y))
    frame = pd.DataFrame(X[:, :20].astype(np.float32)).add_prefix("v")
    frame = frame.assign(site=site, copy=2 - frame["v7"], flat=np.float32(0.1))
    result = jaxpic.discover(frame, y + 2 * (site == "b"), kinship=K, **FEW)
    assert sorted(signal.names for signal in result.signals) == [("site",), ("v7", "copy")]
    assert result.excluded == {"flat": "constant"}


def test_a_set_has_the_purity_of_the_genotypes_themselves():
    near = np.where(np.arange(len(y)) % 80 == 0, 2 - X[:, 7], X[:, 7])
    (signal,) = jaxpic.discover(np.c_[X, near], y, kinship=K, coverage=0.9999, **FEW).signals
    correlations = np.corrcoef(np.c_[X, near][:, signal.members].T)
    assert len(signal.members) > 1
    assert signal.purity == pytest.approx(np.abs(correlations).min())


@pytest.mark.slow
@pytest.mark.parametrize("labels", [False, True])
def test_a_polygenic_trait_seldom_gets_a_signal(labels):
    found = []
    for seed in range(40):
        X, y, K = sibs(seed, families=10, size=20, share=0.9)
        result = jaxpic.discover(X, y > 0.5 if labels else y, kinship=K, key=seed, **FEW)
        found.append(result.size > 0)
    assert sum(found) <= 5


def test_without_the_kinship_it_mostly_does():
    with pytest.warns(UserWarning, match="look related"):
        sizes = [jaxpic.discover(*sibs(s, 10, 20, share=0.9)[:2], **FEW).size for s in range(10)]
    assert np.count_nonzero(sizes) >= 6


def test_two_labels_are_fitted_as_zero_and_one():
    is_case = y > np.median(y)
    result = jaxpic.discover(X, np.where(is_case, "ill", "well"), event="ill", kinship=K, **FEW)
    numbers = jaxpic.discover(X, 1.0 * is_case, family="gaussian", kinship=K, **FEW)
    assert result.size
    assert_allclose(result.coef, numbers.coef)
    assert result.classes == ("well", "ill")
    assert_allclose(result.predict(5 * X), numbers.predict(5 * X).clip(0, 1))
    assert "change in the event's probability" in " ".join(result.summary().split())


def test_a_whitened_x_may_lie_in_a_file_and_be_made_on_a_device(monkeypatch, tmp_path):
    expected = jaxpic.discover(X, y, kinship=K, covariates=AGE, **FEW)
    monkeypatch.setattr(whitening, "_MOST_HELD", 0)
    monkeypatch.setattr(whitening, "accelerator_memory", lambda: 2**33)
    result = jaxpic.discover(write_bed(tmp_path / "g.bed", X), y, kinship=K, covariates=AGE, **FEW)
    assert_allclose(result.coef, expected.coef, 1e-5)
    assert_allclose(result.evidence, expected.evidence, atol=2e-3)


def test_a_result_is_saved_and_pickled_whole(tmp_path):
    result = jaxpic.discover(X, y, kinship=K, **FEW)
    result.save(tmp_path / "r.json")
    for opened in jaxpic.load(tmp_path / "r.json"), pickle.loads(pickle.dumps(result)):
        assert (opened.heritability, opened.summary()) == (result.heritability, result.summary())


def test_a_checkpoint_resumes_and_knows_its_kinship(tmp_path):
    strong = POLYGENIC + 2 * X[:, 7]
    options = {"checkpoint": tmp_path / "c", **FEW}
    first = jaxpic.discover(X, strong, kinship=K, **options)
    assert jaxpic.discover(X, strong, kinship=K, **options).summary() == first.summary()
    with pytest.raises(ValueError, match="was made with kinship = a matrix"):
        jaxpic.discover(X, strong, kinship="auto", **options)


def test_a_scan_decomposes_once_and_gives_what_discover_does(monkeypatch):
    Y = np.column_stack([y, POLYGENIC, np.where(np.arange(len(y)) % 7, y, np.nan), y > 1])
    calls = []
    eigh = spectrum.linalg.eigh
    monkeypatch.setattr(spectrum.linalg, "eigh", lambda *a, **k: calls.append(1) or eigh(*a, **k))
    result = jaxpic.scan(X, Y, kinship=K, covariates=AGE, **FEW)
    assert len(calls) == 1
    assert result.passed.tolist() == [True, False, True, True]
    for j in 0, 2, 3:
        alone = jaxpic.discover(X, Y[:, j], kinship=K, covariates=AGE, missing="drop", **FEW)
        assert result.heritabilities[j] == pytest.approx(alone.heritability, abs=1e-4)
        assert_allclose(result[j].coef, alone.coef, 1e-3)
    assert_allclose(result.to_frame(per="response")["heritability"], result.heritabilities)


def test_a_scan_skips_a_response_of_many_classes():
    Y = pd.DataFrame({"y": y, "colour": np.resize(["red", "green", "blue"], len(y))})
    with pytest.warns(UserWarning, match="Skipped 1 response.*multinomial family"):
        assert jaxpic.scan(X, Y, kinship=K, **FEW).passed.tolist() == [True, False]


def test_the_held_out_rows_are_fitted_given_the_others():
    result = jaxpic.infer(X, y, kinship=K, keep=[7], covariates=AGE, max_steps=0, **FEW)
    held = result.held_out
    columns = np.column_stack([np.ones(len(y)), X[:, 7], AGE])
    V = mixed.covariance(K, mixed.heritability(K, columns[:, 1:], y))
    known = V[np.ix_(held, ~held)] @ np.linalg.inv(V[np.ix_(~held, ~held)])
    W = np.linalg.inv(V[np.ix_(held, held)] - known @ V[np.ix_(~held, held)])
    F, rest = columns[held] - known @ columns[~held], y[held] - known @ y[~held]
    assert_allclose(result.coef[[7, -1]], np.linalg.solve(F.T @ W @ F, F.T @ W @ rest)[1:], 1e-4)
    assert result.heritability == pytest.approx(mixed.heritability(K, columns[:, 1:], y), abs=1e-4)


def test_any_method_may_select_for_the_intervals():
    result = jaxpic.infer(X[:, :50], y, kinship=K, method=jaxpic.sis, size=1)
    assert "The intervals allow for kinship all the same" in " ".join(result.summary().split())


def changed(i, j, value, both=True):
    matrix = K.copy()
    matrix[i, j] = value
    return np.where(value == matrix.T, value, matrix) if both else matrix


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kinship": K[:, 1:]}, r"has shape \(160, 159\). Pass a square"),
        ({"kinship": K[1:, 1:]}, "X has 160 rows but kinship has 159"),
        ({"kinship": changed(3, 90, 0.4, both=False)}, "not symmetric: row 3 and row 90"),
        ({"kinship": changed(3, 90, np.nan, both=False)}, "missing or infinite value, for row 3"),
        ({"kinship": changed(3, 90, 3.0)}, "not positive semi-definite: its eigenvalues"),
        ({"kinship": 1 - K}, "not positive semi-definite: its diagonal"),
        ({"kinship": np.ones_like(K)}, "the same for every pair"),
        ({"kinship": K, "family": "poisson"}, "not the poisson family"),
        ({"kinship": K, "family": "cox"}, "not the cox family"),
        ({"kinship": K, "weights": 1 + y**2}, "does not go with weights"),
        ({"kinship": K, "clusters": np.arange(160) // 8}, "does not go with clusters"),
        ({"kinship": K, "blocks": np.arange(160) // 8}, "does not go with blocks"),
    ],
)
@pytest.mark.parametrize("method", [jaxpic.discover, jaxpic.scan])
def test_what_cannot_be_honoured_is_refused(method, options, message):
    with pytest.raises(ValueError, match=message):
        method(X, y, **options)


def test_too_many_rows_are_refused_before_any_work():
    many = np.random.default_rng(0).normal(size=(20_001, 3))
    with pytest.raises(ValueError, match="up to 20,000 samples"):
        jaxpic.discover(many[:, :2], many[:, 2], kinship="a file that is never opened")


def test_a_missing_value_is_named():
    holed = X.copy()
    holed[5, 9] = np.nan
    with pytest.raises(ValueError, match="1 missing value, the first in column 'x9', row 5"):
        jaxpic.discover(holed, y, kinship=K)


def stratified():
    rng = np.random.default_rng(0)
    home = np.arange(400) % 2
    return rng.binomial(2, rng.beta(8, 8, (2, 300))[home]), rng.normal(size=400), home


@pytest.mark.parametrize("method", [jaxpic.discover, jaxpic.scan, jaxpic.pic])
@pytest.mark.parametrize("data", [sibs(families=30, p=300), stratified()], ids=["sibs", "strata"])
def test_related_rows_get_a_warning_and_a_note(method, data):
    with pytest.warns(UserWarning, match='look related or stratified.*kinship="auto"'):
        assert "look related" in method(*data[:2], max_steps=0, **FEW).summary()


def test_other_rows_get_none():
    rng = np.random.default_rng(0)
    genotypes, noise, home = stratified()
    common_factor = rng.normal(size=(400, 300)) + rng.normal(size=(400, 1))
    with warnings.catch_warnings(action="error"):
        for table in rng.binomial(2, 0.3, (400, 300)), linked(n=400, p=300), common_factor:
            jaxpic.discover(table, noise, max_steps=0, **FEW)
        jaxpic.discover(genotypes, noise, covariates=home, max_steps=0, **FEW)
        jaxpic.discover(X, y, clusters=np.arange(160) // 8, max_steps=0, **FEW)
