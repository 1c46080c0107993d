"""`jaxpic select`."""

import os
import subprocess
import sys

import bed_reader
import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpic
from jaxpic import benchmark
from jaxpic.cli import main
from tests.support import genotypes, survey

TABLE, y = survey()
FRAME = pd.DataFrame(TABLE).assign(y=y)


@pytest.fixture
def select(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("t.csv", index=False)

    def run(line):
        try:
            code = main(["select", *line.split()])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


@pytest.mark.parametrize("name", ["t.csv", "t.tsv.gz", "t.parquet"])
def test_a_table_gives_what_the_library_does(select, name, tmp_path):
    FRAME.to_csv("t.tsv.gz", sep="\t")
    FRAME.to_parquet("t.parquet")
    code, out, err = select(f"{name} --target y --key 3 --keep smoker --output r.json --plot p.png")
    expected = jaxpic.pic(FRAME.drop(columns="y"), y, key=3, keep="smoker")
    assert (code, out) == (0, f"{expected}\n")
    assert "step 1: " in err
    assert_array_equal(jaxpic.load("r.json").stops, expected.stops)
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_columns_take_roles(select):
    flags = "--weights age --blocks diet --categorical visits --drop site --group smoker visits"
    out = select(f"t.csv --target y {flags} --quiet")[1:]
    X = FRAME[["smoker", "visits"]].astype({"visits": "category"})
    options = {"weights": FRAME["age"], "blocks": FRAME["diet"], "groups": ["smoker+visits"] * 2}
    assert out == (f"{jaxpic.pic(X, y, **options)}\n", "")


@pytest.mark.slow
def test_survival_times_and_grades_come_from_a_table(select):
    X, grades = FRAME[["age", "visits"]], ["low", "medium", "high"]
    time = np.exp(-(y - y.mean()) / y.std())
    fate = np.where(np.arange(len(y)) % 4, "died", "left")
    grade = pd.qcut(y, 3, labels=grades)
    X.assign(time=time, fate=fate, grade=grade).to_csv("t.csv", index=False)
    common = "--n-permutations 19 --quiet --family"
    out = select(f"t.csv --target time --status fate --event died --drop grade {common} cox")[1]
    assert out == f"{jaxpic.pic(X, (time, fate == 'died'), family='cox', n_permutations=19)}\n"
    levels = " ".join(grades)
    out = select(f"t.csv --target grade --levels {levels} --drop time fate {common} ordinal")[1]
    assert out == f"{jaxpic.pic(X, grade, family='ordinal', n_permutations=19)}\n"


def test_npy_takes_its_response_and_covariates_from_pheno(select):
    X, response = genotypes(120)
    np.save("X.npy", X)
    FRAME.assign(y=response).to_csv("t.csv", index=False)
    code, _, err = select("X.npy --pheno t.csv --target y --keep site age x7 --output r.json")
    whole = pd.DataFrame(X).add_prefix("x").join(FRAME[["site", "age"]])
    expected = jaxpic.pic(whole, response, keep=["site", "age", "x7"])
    assert (code, jaxpic.load("r.json").names) == (0, expected.names)
    assert {30, 60} <= set(jaxpic.load("r.json").selected)
    assert_allclose(jaxpic.load("r.json").predict(whole), expected.predict(whole), atol=1e-4)
    assert "Not using smoker, visits, diet" in err


@pytest.mark.slow
def test_bed_samples_are_matched_by_id_under_plinks_conventions(select, tmp_path):
    X, response = genotypes()
    ids, status = [f"{i:03}" for i in range(100)], 1 + (response > response.mean())
    status[:2] = 0, -9
    properties = {"iid": ids, "fid": ids, "pheno": np.where(np.arange(100) == 2, -9, status)}
    bed_reader.to_bed(tmp_path / "g.bed", X, properties)
    rows = (
        pd.DataFrame({"#FID": ids, "IID": ids, "ill": status})
        .drop(2)
        .sample(frac=1, random_state=0)
    )
    rows.to_csv("named.txt", sep=" ", index=False)
    rows.to_csv("bare.txt", sep="\t", index=False, header=False)
    expected = jaxpic.pic(
        X[3:].astype(np.float32), status[3:], family="binomial", n_permutations=40
    )
    for flags in "--pheno named.txt --target ill", "--pheno bare.txt", "":
        code, out, _ = select(f"g.bed {flags} --n-permutations 40 --output r.json")
        assert code == 0
        assert "Dropped 3 rows" in out
        assert_array_equal(jaxpic.load("r.json").coef, expected.coef)
    assert select("g.bed --event 1 --n-permutations 40 --output r.json")[0] == 0
    assert_allclose(jaxpic.load("r.json").coef, -expected.coef, rtol=1e-4)
    rows.assign(IID="p" + rows["IID"]).to_csv("named.txt", index=False)
    assert "Make the IDs agree" in select("g.bed --pheno named.txt --target ill")[2]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("t.csv --target vists", "Did you mean 'visits'"),
        ("t.csv --target y --keep smokes", "Did you mean 'smoker'"),
        ("t.csv --target y --weights Age", "--weights names 'Age'"),
        ("tt.csv --target y", "Did you mean 't.csv'"),
        ("t.csv", "--target"),
        ("t.csv --target site", "--family binomial"),
        ("t.csv --target y --alpha 5", "--alpha must be"),
        ("t.csv --target y --alpha high", "invalid float"),
        ("t.csv --target y --dispersion 1", "--family negative_binomial"),
        ("t.csv --target age --family cox", "needs --status"),
        ("t.csv --target age --family cox --status site", "with --event"),
        ("t.csv --target site --family ordinal", "list them with --levels"),
        ("t.csv --target site --family ordinal --levels north", "--levels lacks"),
        ("t.csv --target y --pheno t.csv", "--pheno goes with"),
        ("t.csv --target y --output t.csv", "would be overwritten"),
        ("g.bed --covar t.csv --output t.csv", "would be overwritten"),
        ("g.bed --extract t.csv --checkpoint t.csv", "would be overwritten"),
        ("g.bed --exclude t.csv --output t.csv", "would be overwritten"),
        ("g.bed h.bed --output h.fam", "would be overwritten"),
        ("t.csv t.csv --target y", "Only .bed files"),
        ("t.csv --target y --maf 0.1", "go with .bed"),
        ("g.bed --maf 5", "--maf must be"),
        ("t.csv --target y --covar-name agee", "which is not in the data"),
        ("absent.csv --target y --output no/r.json", "does not exist. Create it"),
        ("absent.csv --target y --plot p.doc", "'.png'"),
    ],
)
def test_a_mistake_gives_one_line_and_a_failure(select, line, message):
    code, out, err = select(line)
    assert code
    assert not out
    assert err.startswith("jaxpic: error: ")
    assert err.count("\n") == 1
    assert message in err


def test_a_filtered_study_of_two_files_resumes_from_its_checkpoint(select, tmp_path):
    X, response = genotypes()
    names = [f"rs{j}" for j in range(X.shape[1])]
    for name, part in ("a.bed", slice(40)), ("b.bed", slice(40, None)):
        bed_reader.to_bed(
            tmp_path / name, X[:, part].copy(), {"sid": names[part], "pheno": response}
        )
    age = np.random.default_rng(0).normal(size=100)
    pd.DataFrame({"IID": [f"iid{i + 1}" for i in range(100)], "age": age})[::-1].to_csv("c.csv")
    (tmp_path / "out.txt").write_text("rs30\n")
    line = "a.bed b.bed --covar c.csv --n-permutations 40 --checkpoint job.json --output r.json"
    whole = pd.DataFrame(X.astype(np.float32), columns=names).assign(age=age.astype(np.float32))
    expected = jaxpic.pic(whole.drop(columns="rs30"), response, keep="age", n_permutations=40)
    for flags in "--max-steps 1", "":
        assert select(f"{line} --exclude out.txt {flags}")[0] == 0
    assert jaxpic.load("r.json").names == expected.names
    assert_array_equal(jaxpic.load("r.json").stops, expected.stops)
    assert "is of other data" in select(line)[2]


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        pa.ArrowMemoryError("malloc of size 64 failed"),
        jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Failed to allocate 8 GB.\nBuffers: ..."),
    ],
)
def test_running_out_of_memory_gives_one_line(select, monkeypatch, error):
    def fail(**_):
        raise error

    monkeypatch.setattr("jaxpic.cli.pic", fail)
    code, _, err = select("t.csv --target y")
    assert (code, err.count("\n")) == (1, 1)
    assert err.startswith("jaxpic: error: Out of memory")


def test_a_closed_pipe_ends_the_run_quietly():
    code = (
        "import jaxpic.cli as c; c.discover = lambda *_: 'done'; raise SystemExit(c.main(['demo']))"
    )
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([sys.executable, "-c", code], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_the_flags_for_several_hosts_reach_jax(select, monkeypatch):
    assert "need --distributed" in select("t.csv --target y --process-id 0")[2]
    given = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *flags: given.append(flags))
    monkeypatch.setattr("jaxpic.cli.pic", lambda **options: given.append(options["devices"]))
    flags = "--coordinator a:1 --num-processes 2 --process-id 1 --local-devices 2 3"
    assert select(f"t.csv --target y --distributed {flags}")[0] == 0
    assert given == [("a:1", 2, 1, [2, 3]), "all"]


@pytest.mark.slow
def test_the_benchmark_checks_an_accelerator_against_the_cpu(monkeypatch, capsys):
    """The CPU stands in for one. The second job's answer changes with the device."""

    def erring(X, y, devices=None, **options):
        return jaxpic.discover(X, y * (1.01 if devices else 1), **options)

    jobs = [
        benchmark.Job("scan", jaxpic.scan, 200, 20, n_responses=2),
        benchmark.Job("bad", erring, 200, 20),
    ]
    monkeypatch.setattr(benchmark, "JOBS", jobs)
    monkeypatch.setattr(benchmark, "_is_accelerator", lambda _: True)
    assert main(["benchmark"]) == 1
    printed = capsys.readouterr()
    assert [line.split("  ")[-1] for line in printed.out.splitlines()[2:]] == [
        "the same",
        "DIFFERENT",
    ]
    assert "disagree on: bad." in printed.err


def test_the_benchmark_times_each_job(monkeypatch, capsys):
    monkeypatch.setattr(benchmark, "JOBS", benchmark.JOBS[:1])
    assert main(["benchmark"]) == 0
    *_, size, first, _, warm, _ = capsys.readouterr().out.split()
    assert int(size) >= 10
    assert float(first) > 0 < float(warm)
