"""`jaxpic scan`, held to the Python call on the values that were written into its files."""

import sys
from pathlib import Path

import bed_reader
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpic
from jaxpic.cli import main
from jaxpic.methods.scan.function import scan

N, P = 80, 60
RNG = np.random.default_rng(0)
IDS = [f"s{i}" for i in range(N)]
X = pd.DataFrame(RNG.binomial(2, 0.4, (N, P)).astype(np.float32), IDS).add_prefix("rs")
POSITIONS = 100 * np.arange(1, P + 1)
COVARIATES = pd.DataFrame({"sex": ["f", "m"] * (N // 2), "PC1": RNG.normal(size=N)}, IDS)
Y = pd.DataFrame(RNG.normal(size=(N, 5)), IDS, ["near", "null", "flat", "far", "gaps"])
Y = Y.assign(near=Y["near"] + 2 * X["rs12"], flat=1.0, gaps=Y["gaps"] + 2 * X["rs50"])
Y.iloc[10:14, 4] = np.nan
STARTS = np.array([999, 2999, 2999, 99_999, 4999])
WINDOWS = [(0, 20), (19, 40), (19, 40), (60, 60), (39, 60)]  # within 1,000 base pairs
COMMON = "--pheno p.bed.gz --covar c.txt --window 1kb --n-permutations 99"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The first three samples have no phenotypes, and each file has its own order."""
    monkeypatch.chdir(tmp_path)
    described = {"iid": IDS, "sid": [*X], "chromosome": ["1"] * P, "bp_position": POSITIONS}
    bed_reader.to_bed(Path("g.bed"), X.to_numpy().copy(), described)
    places = {"#chr": "chr1", "start": STARTS, "end": STARTS + 1, "phenotype_id": Y.columns}
    rows = pd.DataFrame(places, Y.columns).join(Y[3:].sample(frac=1, random_state=0).T)
    rows.to_csv("p.bed.gz", sep="\t", index=False, na_rep="NA")
    COVARIATES[::-1].T.to_csv("c.txt", sep="\t")

    def run(line):
        try:
            code = main(["scan", *line.split()])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def calls(monkeypatch):
    """The options of each call of `scan`, which is then interrupted."""
    given = []

    def record(**options):
        given.append(options)
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxpic.cli.scan.scan", record)
    return given


def write_vcf(name, variants):
    lines = ["##fileformat=VCFv4.2", '##FORMAT=<ID=DS,Number=A,Type=Float,Description="Dosage">']
    lines.append("#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t" + "\t".join(IDS))
    for j in variants:
        dosages = "\t".join(map(str, X[f"rs{j}"]))
        lines.append(f"1\t{POSITIONS[j]}\trs{j}\tA\tC\t.\t.\t.\tDS\t{dosages}")
    Path(name).write_text("\n".join(lines) + "\n")


@pytest.mark.parametrize("data", ["g.bed", "b.vcf a.vcf"])
def test_the_command_gives_what_the_function_does(run, data):
    write_vcf("a.vcf", range(30))
    write_vcf("b.vcf", range(30, P))
    outputs = "--output r.json --tsv s.parquet --responses r.tsv --plot qq.png"
    code, out, err = run(f"{data} {COMMON} --key 3 --fdr 0.1 {outputs}")
    options = {"covariates": COVARIATES[3:], "n_permutations": 99, "key": 3, "fdr": 0.1}
    with pytest.warns(UserWarning, match="Skipped 2 responses"):
        expected = scan(X[3:], Y[3:], windows=WINDOWS, **options)
    assert code == 0
    assert out.startswith(str(expected).partition("\n")[0])
    assert "Left out 3 samples" in err
    assert "responses: 5 of 5" in err
    assert_allclose(jaxpic.load("r.json").pvalues, expected.pvalues, rtol=1e-3)
    responses = pd.read_csv("r.tsv", sep="\t", keep_default_na=False, na_values="NA")
    assert responses["response"].tolist() == [*Y]
    assert_allclose(responses["qvalue"], expected.qvalues, rtol=1e-3)
    signals = pd.read_parquet("s.parquet")[["response", "variable", "position"]]
    assert signals.to_numpy().tolist() == [["near", "rs12", 1300], ["gaps", "rs50", 5100]]
    assert Path("qq.png").read_bytes().startswith(b"\x89PNG")


def test_a_job_resumes_from_a_checkpoint_that_was_cut_short(run):
    line = f"g.bed {COMMON} --checkpoint job --quiet --output"
    assert run(f"{line} first.tsv")[0] == 0
    Path("job").write_bytes(Path("job").read_bytes()[:-20])
    assert run(f"{line} second.tsv")[0] == 0
    assert "rs12" in Path("first.tsv").read_text()
    assert Path("second.tsv").read_text() == Path("first.tsv").read_text()
    code, _, err = run(f"{line} third.tsv --target near")
    assert code == 1
    assert "other data" in err


@pytest.mark.slow
def test_a_table_of_traits_may_hold_cases_and_responses_that_cannot_be_tested(run):
    ill = 1 + (Y["near"] > Y["near"].median())
    traits = Y[["near"]].assign(ill=ill, healthy=1, remark=[f"seen {i}x" for i in IDS])
    traits.rename_axis("IID").to_csv("t.txt", sep="\t")
    assert run("g.bed --pheno t.txt --n-permutations 99 --keep rs3 --responses r.tsv")[0] == 0
    responses = pd.read_csv("r.tsv", sep="\t", index_col="response")
    assert responses["passed"].tolist() == [True, True, False, False]
    assert responses["pvalue"][2:].isna().all()


def ranges(windows):
    return np.column_stack([windows["first"], windows["last"]])


def test_the_flags_reach_the_function(run, calls, monkeypatch):
    monkeypatch.setattr(jax.distributed, "initialize", lambda *flags: calls.append(flags))
    hosts = "--distributed --coordinator a:1 --num-processes 2 --process-id 1"
    levels = "--fdr 0.2 --alpha 0.1 --coverage 0.9 --max-steps 2 --missing mean --family poisson"
    roles = "--target gaps near --blocks sex --keep rs1 --group rs2 rs3 --checkpoint job --quiet"
    assert run(f"g.bed {COMMON} {hosts} {levels} {roles}")[0] == 130
    joined, options = calls
    assert joined == ("a:1", 2, 1, None)
    expected = {"fdr": 0.2, "alpha": 0.1, "coverage": 0.9, "max_steps": 2, "missing": "mean"}
    expected |= {"family": "poisson", "keep": ["rs1"], "devices": "all", "progress": False}
    assert {name: options[name] for name in expected} == expected
    assert (options["Y"].names, options["checkpoint"]) == (("near", "gaps"), Path("job"))
    assert_array_equal(ranges(options["windows"]), [WINDOWS[0], WINDOWS[4]])
    assert_array_equal(options["blocks"].values, COVARIATES["sex"][3:])
    assert [*options["covariates"]] == ["PC1"]
    assert options["groups"][1:5] == [None, "rs2+rs3", "rs2+rs3", None]


@pytest.mark.parametrize("window", ["1000", "1,000", "1e3", "1000bp", "0.001Mb"])
def test_a_window_has_several_spellings(run, calls, window):
    run(f"g.bed --pheno p.bed.gz --window {window}")
    assert_array_equal(ranges(calls[0]["windows"]), WINDOWS)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--window -5", "no whole number of base pairs"),
        ("--window 1.5", "no whole number of base pairs"),
        ("--fdr 5", "--fdr must be"),
        ("--family cox", "no survival times"),
        ("--status dead", "unrecognized arguments"),
        ("--levels a b", "--family ordinal"),
        ("--sheet one", "goes with a workbook"),
        ("--target nearr", "Did you mean 'near'"),
        ("--weights w", "--weights names 'w'"),
        ("--output r.csv", "The suffix of --output"),
        ("--responses r.tsv.gz", "would hold plain TSV"),
        ("--responses no/r.tsv", "does not exist"),
        ("--responses r.tsv --tsv r.tsv", "named twice"),
        ("--responses g.bim", "would be overwritten"),
        ("--checkpoint p.bed.gz.tbi", "would be overwritten"),
        ("--plot qq.doc", "'.png'"),
        ("--tsv s.parquet", "pip install pyarrow"),
    ],
)
def test_a_mistake_is_refused_before_the_scan(run, calls, monkeypatch, line, message):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    code, out, err = run(f"g.bed --pheno p.bed.gz {line}")
    assert code in (1, 2)
    assert (out, calls) == ("", [])
    assert err.splitlines()[-1].startswith("jaxpic: error: ")
    assert message in err
