"""`discover_summary` against `discover` on the rows, with a panel, and on the tools' files."""

import gzip
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpic
from tests.cohorts.designs import linked, regressions, write_bed

X = linked(p=100)
PANEL = linked(1, n=500, p=100)
y = 0.45 * X[:, 20] - 0.4 * X[:, 70] + np.random.default_rng(1).normal(size=len(X))
BETA, SE = regressions(X, y)
Z = BETA / SE
R = np.corrcoef(X.T)
NAMES = [f"rs{j}" for j in range(100)]
TABLE = pd.DataFrame(
    {
        "chromosome": 1,
        "base_pair_location": 1000 * np.arange(1, 101),
        "rsid": NAMES,
        "effect_allele": "A",
        "other_allele": "C",
        "beta": BETA,
        "standard_error": SE,
        "n": 1000,
    }
)


def sets(result):
    return sorted(sorted(signal.members.tolist()) for signal in result.signals)


EXPECTED = jaxpic.discover(X, y)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("seed", range(6))
def test_a_studys_own_correlations_give_the_sets_of_discover(seed):
    rng = np.random.default_rng(seed)
    y = X[:, rng.choice(100, 3, replace=False)] @ [0.5, -0.5, 0.45] + rng.normal(size=len(X))
    expected = jaxpic.discover(X, y, alpha=0.01)
    beta, se = regressions(X, y)
    result = jaxpic.discover_summary({"beta": beta, "se": se}, R, n=len(y), alpha=0.01)
    assert sets(result) == sets(expected)
    assert_allclose(result.coef, expected.coef, 2e-3)
    assert_allclose(result.inclusion, expected.inclusion, atol=0.02)
    columns = ["estimate", "standard_error", "pvalue"]
    assert_allclose(result.variables()[columns], expected.variables()[columns], 1e-6)


@pytest.mark.slow
def test_noise_gets_a_signal_at_the_level():
    noise = np.random.default_rng(0).normal(size=(300, len(X)))
    found = [
        jaxpic.discover_summary(
            np.divide(*regressions(X, y)), R, n=1000, key=k, alpha=0.1, n_permutations=99
        ).size
        for k, y in enumerate(noise)
    ]
    assert stats.binomtest(np.count_nonzero(found), 300, 0.1).pvalue > 0.01


@pytest.mark.slow
def test_a_panels_error_beside_a_strong_signal_is_allowed_for():
    study = linked(2, n=4000, p=100)
    rng = np.random.default_rng(0)
    false = {500: 0, None: 0}
    for seed in range(20):
        true = rng.integers(100)
        y = 0.4 * study[:, true] / study[:, true].std() + rng.normal(size=4000)
        z = np.divide(*regressions(study, y))
        panel = np.corrcoef(linked(10 + seed, n=500, p=100).T)
        for size in false:
            with warnings.catch_warnings(action="ignore"):
                result = jaxpic.discover_summary(z, panel, n=4000, panel_size=size)
            false[size] += any(true not in signal.members for signal in result.signals)
    assert false[500] <= 2
    assert false[None] >= 10


def test_a_panel_that_passes_for_the_studys_own_gets_a_warning():
    panel = np.corrcoef(linked(5, n=20, p=100).T)
    with pytest.warns(UserWarning) as caught:  # noqa: PT030 (some z-scores are flagged too)
        jaxpic.discover_summary(Z, panel, n=1000)
    assert any("pass their number as panel_size" in str(each.message) for each in caught)


def test_genotypes_are_a_panel_unless_they_are_the_studys_own():
    by_matrix = jaxpic.discover_summary(Z, np.corrcoef(PANEL.T), n=1000, panel_size=500)
    by_genotypes = jaxpic.discover_summary(Z, PANEL, n=1000)
    assert_allclose(by_genotypes.inclusion, by_matrix.inclusion, atol=1e-4)
    assert "a panel of 500" in by_genotypes.summary()
    assert "the study itself" in jaxpic.discover_summary(Z, X, n=1000).summary()


@pytest.mark.parametrize("decimals", [2, 3, 16])
def test_a_matrix_may_be_rounded_and_singular(decimals):
    twice = np.repeat(np.arange(100), 2)
    result = jaxpic.discover_summary(Z[twice], R[np.ix_(twice, twice)].round(decimals), n=1000)
    assert result.size == 2
    assert {40, 41, 140, 141} <= {j for own in sets(result) for j in own}


def test_further_signals_and_a_limit():
    z = np.append(np.full(12, 3.0), np.random.default_rng(0).normal(size=88))
    result = jaxpic.discover_summary(z, np.eye(100), n=10**5, fdr=0.2)
    assert set(range(12)) <= set(result.selected)
    assert not all(signal.sure for signal in result.signals)
    assert jaxpic.discover_summary(Z, R, n=1000, max_steps=1).stop_reason == "max_steps"


def test_a_flipped_z_score_is_flagged_and_makes_no_signal():
    neighbour = np.argsort(np.abs(R[20]))[-2]
    flipped = np.where(np.arange(100) == neighbour, -Z, Z)
    with pytest.warns(UserWarning, match=f"contradicts its neighbours': x{neighbour}"):
        result = jaxpic.discover_summary(flipped, R, n=1000)
    assert result.flagged == [f"x{neighbour}"]
    assert result.size == 2


def test_a_result_has_all_that_needs_no_rows():
    result = jaxpic.discover_summary(TABLE, pd.DataFrame(R, NAMES, NAMES))
    result.save("r.json")
    opened = jaxpic.load("r.json")
    assert opened.summary() == result.summary()
    assert sorted(opened.to_frame()["position"]) == [21_000, 71_000]
    opened.plot().figure.canvas.draw()
    opened.plot_locus().figure.canvas.draw()
    with pytest.raises(ValueError, match="no intercept"):
        result.predict(X)


# The effect of every other variant is given for the allele that the genotypes do not count.
SIGNS = np.resize([1, -1], 100)
EFFECT, OTHER = np.where(SIGNS > 0, "A", "C"), np.where(SIGNS > 0, "C", "A")
COLUMNS = {
    "c": "1",
    "at": TABLE["base_pair_location"],
    "id": NAMES,
    "ea": EFFECT,
    "oa": OTHER,
    "lower_ea": np.char.lower(EFFECT),
    "lower_oa": np.char.lower(OTHER),
    "b": SIGNS * BETA,
    "or": np.exp(SIGNS * BETA),
    "se": SE,
    "z": SIGNS * Z,
    "score": SIGNS * Z / SE,
    "p": 2 * stats.norm.sf(np.abs(Z)),
    "n": 1000,
    "ref": "C",
    "alt": "A",
    "add": "ADD",
    "junk": 0.25,
}
LAYOUTS = {
    "GWAS-SSF": "chromosome=c base_pair_location=at effect_allele=ea other_allele=oa "
    "odds_ratio=or standard_error=se",
    "PLINK 1": "CHR=c SNP=id BP=at A1=ea TEST=add NMISS=n BETA=b STAT=z P=p",
    "PLINK 2": "#CHROM=c POS=at ID=id REF=ref ALT=alt A1=ea TEST=add OBS_CT=n BETA=b SE=se",
    "GCTA": "SNP=id A1=ea A2=oa freq=junk b=b se=se p=p N=n",
    "GEMMA": "chr=c rs=id ps=at n_miss=junk allele1=ea allele0=oa af=junk beta=b se=se",
    "REGENIE": "CHROM=c GENPOS=at ID=id ALLELE0=oa ALLELE1=ea N=n TEST=add BETA=b SE=se",
    "BOLT-LMM": "SNP=id CHR=c BP=at GENPOS=junk ALLELE1=ea ALLELE0=oa BETA=b SE=se",
    "SAIGE": "CHR=c POS=at MarkerID=id Allele1=oa Allele2=ea AF_Allele2=junk "
    "BETA=b SE=se Tstat=score",
    "METAL": "MarkerName=id Allele1=lower_ea Allele2=lower_oa Effect=b StdErr=se P-value=p",
    "p-values": "SNP=id A1=ea A2=oa BETA=b P=p",
}


@pytest.mark.parametrize("tool", LAYOUTS)
def test_each_tools_table_is_read_by_its_header(tool):
    pairs = (pair.split("=") for pair in LAYOUTS[tool].split())
    table = pd.DataFrame({title: COLUMNS[role] for title, role in pairs}).iloc[::-1]
    Path("z.gz").write_bytes(gzip.compress(table.to_csv(sep=" ", index=False).encode()))
    for z in "z.gz", table:
        result = jaxpic.discover_summary(z, write_bed(Path("g.bed"), X), n=1000)
        assert_allclose(result.coef[::-1], SIGNS * EXPECTED.coef, 2e-3)
        assert sorted(result.to_frame()["position"]) == [21_000, 71_000]
        assert not result.excluded


def test_the_lines_of_plinks_covariates_are_passed_over():
    table = pd.concat([TABLE.assign(TEST="ADD"), TABLE.assign(TEST="age", beta=9.0)])
    assert sets(jaxpic.discover_summary(table.reset_index(drop=True), R)) == sets(EXPECTED)


def test_it_says_what_it_dropped_and_why():
    panel = X.copy()
    panel[:, 1] = 0
    alleles = ["C"] * 100
    alleles[5] = "T"
    write_bed(Path("g.bed"), panel, allele_2=alleles)
    table = pd.concat([TABLE, TABLE.iloc[[6]].assign(rsid="again")], ignore_index=True)
    table.loc[0, ["rsid", "base_pair_location"]] = "new", 7
    table.loc[2, "beta"] = np.nan
    table.loc[3, "other_allele"] = "G"
    table.loc[4, ["effect_allele", "other_allele"]] = "T", "G"
    table.loc[5, "other_allele"] = "T"
    result = jaxpic.discover_summary(table, "g.bed")
    assert result.excluded == {
        "new": "absent from ld",
        "rs1": "constant or unknown in ld",
        "rs2": "without a z-score",
        "rs3": "having other alleles in ld",
        "rs5": "A/T or C/G, where the strands of the two files differ",
        "again": "a repeat of an earlier row",
    }
    assert "Left out 1 variant as absent from ld: new." in result.summary()
    assert sets(result) == sets(EXPECTED)


def test_the_loss_of_a_strong_variant_gets_a_warning():
    others = [name for name in NAMES if name != "rs20"]
    with pytest.warns(UserWarning, match="may lack a signal's source.*rs20"):
        jaxpic.discover_summary(TABLE, pd.DataFrame(R, NAMES, NAMES).loc[others, others])


def test_a_region_is_cut_from_the_table():
    TABLE.to_csv("z.tsv", sep="\t", index=False)
    for ld in R, write_bed(Path("g.bed"), X):
        result = jaxpic.discover_summary("z.tsv", ld, region="chr1:51-100kb")
        assert (result.names, len(result.mask)) == (["rs70"], 50)


def test_plinks_files_of_correlations():
    swapped = R * np.outer(SIGNS, SIGNS)
    write_bed(Path("m.bed"), X, allele_1=EFFECT, allele_2=OTHER)
    np.savetxt("m.ld", swapped, "%g", "\t")
    swapped.astype("<f4").tofile("m.ld.bin")
    np.savetxt("v.unphased.vcor1", R[::-1, ::-1], "%g")
    Path("v.unphased.vcor1.vars").write_text("\n".join(NAMES[::-1]))
    pairs = [f"1 0 rs{i} 1 0 rs{j} {R[i, j]:g}\n" for i in range(100) for j in range(i)]
    Path("p.ld").write_text("CHR_A BP_A SNP_A CHR_B BP_B SNP_B R\n" + "".join(pairs))
    for path in "m.ld", "m.ld.bin", "v.unphased.vcor1", "p.ld":
        assert_allclose(jaxpic.discover_summary(TABLE, path).coef, EXPECTED.coef, 2e-3)
    Path("p.ld").write_text("CHR_A BP_A SNP_A CHR_B BP_B SNP_B R\n" + "".join(pairs[3:]))
    with pytest.raises(ValueError, match="lacks 3 pairs"):
        jaxpic.discover_summary(TABLE, "p.ld")
    Path("p.ld").write_text("CHR_A BP_A SNP_A CHR_B BP_B SNP_B R2\n" + "".join(pairs))
    with pytest.raises(ValueError, match="squared correlations"):
        jaxpic.discover_summary(TABLE, "p.ld")


@pytest.mark.parametrize(
    ("z", "ld", "options", "message"),
    [
        (Z, R, {}, "Pass their number as n"),
        (Z[1:], R, {"n": 1000}, "z has 99 variants but ld has 100"),
        (Z, np.cov(X.T), {"n": 1000}, "holds no correlations"),
        (Z, np.tril(R), {"n": 1000}, "not symmetric"),
        (Z, 2 * np.eye(100) - 1, {"n": 1000}, "far from positive semi-definite"),
        (R, R, {"n": 1000}, "one z-score for each variant"),
        (Z * np.nan, R, {"n": 1000}, "No variant is left: 100 without a z-score"),
        (TABLE.drop(columns="beta"), R, {}, "has no z-scores"),
        (TABLE.assign(beta="big"), R, {}, "estimate column of z holds text: 'big'"),
        ({"Allele1": ["A"], "Allele2": ["C"], "z": [1]}, R, {}, "first in METAL"),
        (TABLE, pd.DataFrame(R).add_prefix("v"), {}, "No variant of z, such as 'rs0'"),
        (TABLE, R, {"region": "2"}, "no variant on chromosome 2"),
        (TABLE, R, {"panel_size": 0}, "panel_size"),
    ],
)
def test_bad_input_is_refused(z, ld, options, message):
    with pytest.raises(ValueError, match=message), warnings.catch_warnings(action="ignore"):
        jaxpic.discover_summary(z, ld, **options)


def test_z_scores_that_are_adjusted_for_many_covariates_do_not_pass_for_plain_ones():
    rng = np.random.default_rng(0)
    n, k = 200, 40
    X = rng.binomial(2, 0.3, (n, 60)).repeat(10, axis=1).astype(float)
    X = np.where(rng.random(X.shape) < 0.03, rng.binomial(2, 0.3, X.shape), X)
    basis = np.linalg.qr(np.column_stack([np.ones(n), rng.normal(size=(n, k))]))[0]
    left = X - basis @ (basis.T @ X)
    y = 2 * X[:, 100] + rng.normal(size=n)
    r = np.corrcoef(left.T, y - basis @ (basis.T @ y))[-1, :-1]
    z = r * np.sqrt((n - k - 2) / (1 - r**2))
    with pytest.warns(UserWarning, match="adjusted for covariates"):
        plain = jaxpic.discover_summary(z, np.corrcoef(X.T), n=n)
    adjusted = jaxpic.discover_summary(z, np.corrcoef(left.T), n=n - k)
    assert "the study itself" in " ".join(str(adjusted).split())
    assert [100 in signal.members for signal in (*plain.signals, *adjusted.signals)] == [True, True]
