"""Every form of a kinship gives the same fit, with its samples in any order."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

import jaxpic
from tests.cohorts.designs import sibs, write_bed

X, y, K = sibs(families=8, size=6, p=20)
K = K + np.diag(np.arange(48) / 64)  # No two samples are alike.
ORDER = np.random.default_rng(0).permutation(48)
MIXED = K[np.ix_(ORDER, ORDER)]
IDS = [f"s{i}" for i in ORDER]
FRAME = pd.DataFrame(MIXED, IDS, IDS)
LOWER = np.tril_indices(48)


def heritability(kinship, data="g.bed", response=y):
    options = {"n_permutations": 19, "max_steps": 0}
    return jaxpic.discover(data, response, kinship=kinship, **options).heritability


EXPECTED = heritability(K, X)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_bed(Path("g.bed"), X)
    listed = "".join(f"f{i}\ts{i}\n" for i in ORDER)
    Path("k.grm.id").write_text(listed)
    Path("k.rel.id").write_text("#FID\tIID\n" + listed)
    Path("k.king.id").write_text("#IID\n" + "\n".join(IDS))


def lines(rows):
    return "".join("\t".join(map(str, row)) + "\n" for row in rows).encode()


def pairs(first, *middle):
    return [[i + first, j + first, *middle, MIXED[i, j]] for i, j in zip(*LOWER, strict=True)]


FILES = [
    ("k.cXX.txt", lines(K)),
    ("k.grm.bin", MIXED[LOWER].astype("<f4").tobytes()),
    ("k.grm.gz", gzip.compress(lines(pairs(1, 20)))),
    ("k.grm.sp", lines(pair for pair in pairs(0) if pair[2])),
    ("k.rel", lines(MIXED)),
    ("k.rel", lines(np.tril(MIXED))),
    ("k.rel", lines(row[: i + 1] for i, row in enumerate(MIXED))),
    ("k.rel.bin", MIXED.tobytes()),
    ("k.rel.bin", MIXED[LOWER].tobytes()),
    ("k.csv", FRAME.to_csv().encode()),
    ("k.tsv", FRAME.to_csv(sep="\t", index=False).encode()),
    ("k.txt", FRAME.to_csv(sep=" ", index_label=False).encode()),
]


@pytest.mark.parametrize(("name", "content"), FILES, ids=[name for name, _ in FILES])
def test_a_file_is_matched_by_its_ids(name, content):
    Path(name).write_bytes(content)
    assert 0.1 < EXPECTED < 0.99
    assert heritability(name) == pytest.approx(EXPECTED, abs=1e-5)


def test_gctas_prefix_and_kings_triangle():
    Path("k.grm.bin").write_bytes(FILES[1][1])
    assert heritability("k") == pytest.approx(EXPECTED, abs=1e-5)
    halves = MIXED / 2
    np.fill_diagonal(halves, 0.5)
    Path("k.king").write_bytes(lines(row[:i] for i, row in enumerate(halves) if i))
    assert heritability("k.king") == pytest.approx(heritability(pd.DataFrame(halves, IDS, IDS)))


def test_matrices_and_frames():
    labelled = pl.from_pandas(FRAME.rename_axis("IID").reset_index())
    forms = (
        K.tolist(),
        scipy.sparse.csr_array(K),
        pd.DataFrame(K),
        FRAME,
        FRAME[IDS[::-1]],
        labelled,
    )
    for form in *forms, labelled.drop("IID"):
        assert heritability(form) == pytest.approx(EXPECTED, abs=1e-5)


def test_an_index_names_the_samples_of_a_table():
    names = [f"s{i}" for i in range(48)]
    assert heritability(FRAME, pd.DataFrame(X, names)) == pytest.approx(EXPECTED, abs=1e-5)
    assert heritability(FRAME, X, pd.Series(y, names)) == pytest.approx(EXPECTED, abs=1e-5)


def test_only_the_analysed_samples_are_needed():
    some = pd.Series(y, [f"s{i}" for i in range(48)]).iloc[3:]
    fewer = FRAME.drop(index="s1", columns="s1")
    assert heritability(fewer, response=some) == pytest.approx(
        heritability(K[3:, 3:], X[3:], y[3:])
    )
    with pytest.raises(ValueError, match=r"kinship lacks 1 sample of g\.fam, such as 's1'"):
        heritability(fewer)


def test_other_genotypes_give_the_kinship_of_a_region():
    write_bed(Path("other.bed"), X[ORDER], iid=IDS, fid=[f"f{i}" for i in ORDER])
    region = jaxpic.read_genotypes("g.bed", region="1:1-5kb")
    centred = X - X.mean(axis=0)
    assert heritability("other.bed", region) == pytest.approx(
        heritability(centred @ centred.T), abs=1e-5
    )
    with pytest.warns(UserWarning, match="X covers one region"):
        heritability("auto", region)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("k.grm.bin", FILES[1][1][:-4], "does not have the length of a matrix with 48 rows"),
        ("k.rel", lines(MIXED[1:]), "neither a square matrix nor its lower triangle"),
        ("k.rel", lines(MIXED[1:, 1:]), "has 47 rows but k.rel.id lists 48"),
        ("k.grm", lines(pairs(1, 20)[:-60]), "is not a list of pairs among the 48 samples"),
        ("k.csv", FRAME.rename(index=str.upper, columns=str.upper).to_csv().encode(), "in case"),
        (
            "k.csv",
            FRAME.rename(columns={"s3": "s99"}).to_csv().encode(),
            "a column for 's3' and no",
        ),
    ],
    ids=range(6),
)
def test_a_bad_file_is_refused(name, content, message):
    Path(name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        heritability(name)
