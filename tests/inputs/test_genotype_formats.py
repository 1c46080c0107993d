"""VCF, BCF and PGEN files, held to the matrices that were written into them."""

import errno
import gc
import gzip
import io
import sys
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import bed_reader
import cyvcf2
import numpy as np
import pgenlib
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpic
from jaxpic.inputs.genotypes import open_genotypes, vcf_records
from tests.shells.readers.test_plink import Study, write

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

N, P = 41, 30
RNG = np.random.default_rng(0)
G = RNG.binomial(2, np.linspace(0.1, 0.5, P), (N, P)).astype(np.float32)
D = np.clip(G + RNG.normal(0, 0.2, G.shape), 0, 2).round(4).astype(np.float32)
Y = (3 * D[:, 20] + RNG.normal(0, 0.3, N)).round(3)
G[3, 1] = D[3, 1] = G[40, 29] = D[40, 29] = np.nan
IDS = ["007", "7", *(f"s{i}" for i in range(2, N))]
NAMES = [f"rs{j}" for j in range(P)]
HEADER = [
    "##fileformat=VCFv4.2",
    "##contig=<ID=1>",
    "##contig=<ID=chrX>",
    '##FORMAT=<ID=GT,Number=1,Type=String,Description="">',
    '##FORMAT=<ID=DS,Number=A,Type=Float,Description="">',
    '##FORMAT=<ID=GP,Number=G,Type=Float,Description="">',
]
NAN = np.nan


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(vcf_records, "_BATCH", 4 * N)  # Small files then have several batches.


def vcf_text(records, ids="abc", header=HEADER):
    columns = " ".join(["#CHROM POS ID REF ALT QUAL FILTER INFO", *["FORMAT"] * bool(ids), *ids])
    return "\n".join([*header, *(line.replace(" ", "\t") for line in (columns, *records)), ""])


def save(name, text):
    """Write the VCF `text` in the format that `name` says. A .bgz or .bcf file is htslib's work."""
    if name.endswith((".bgz", ".bcf")):
        source = cyvcf2.VCF(save("source.vcf", text))
        writer = cyvcf2.Writer(name, source, mode="wb" if name.endswith(".bcf") else "wz")
        for record in source:
            writer.write_record(record)
        writer.close()
    else:
        Path(name).write_bytes((gzip.compress if name.endswith(".gz") else bytes)(text.encode()))
    return name


def vcf(name, values, ids=IDS, alleles="A C", first=0):
    """Write `values`, as GT where a column is whole and as GT:DS where it is not."""
    records = []
    for j, column in enumerate(values.T, first):
        cells = ["./." if np.isnan(x) else ("0/0", "1|0", "1/1")[round(x)] for x in column]
        if has_dosages := np.nansum(column % 1) > 0:
            cells = [f"{a}:{x:.4f}".replace("nan", ".") for a, x in zip(cells, column, strict=True)]
        keys = "GT:DS" if has_dosages else "GT"
        records.append(f"1 {100 + j} rs{j} {alleles} . . . {keys} {' '.join(cells)}")
    return save(name, vcf_text(records, ids))


def pgen(name, values, ids=IDS, alleles="A C", first=0):
    path, (n, p) = Path(name), values.shape
    with pgenlib.PgenWriter(bytes(path), n, p, False, dosage_present=True) as writer:
        writer.append_dosages_batch(np.ascontiguousarray(np.nan_to_num(values.T, nan=-9)))
    sites = [[1, 100 + j, f"rs{j}", *alleles.split()] for j in range(first, first + p)]
    write(path.with_suffix(".pvar"), [["##a b"], ["#CHROM POS ID REF ALT"], *sites], "\t")
    write(path.with_suffix(".psam"), [["#IID", "SEX"], *([i, 1] for i in ids)], "\t")
    return name


def bed(name, values):
    p = values.shape[1]
    variants = {"chromosome": ["1"] * p, "bp_position": range(100, 100 + p), "sid": NAMES[:p]}
    alleles = {"allele_1": ["C"] * p, "allele_2": ["A"] * p}
    bed_reader.to_bed(name, values.copy(), {"fid": ["f"] * N, "iid": IDS, **variants, **alleles})
    return name


def any_format(name, values, **options):
    return (pgen if name.endswith(".pgen") else vcf)(name, values, **options)


def read(*names):
    """The genotypes, their whole matrix and the notes."""
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        genotypes = open_genotypes(names)
    values = genotypes.read(np.arange(len(genotypes.ids)))
    return genotypes, values, " ".join(str(note.message) for note in notes)


@pytest.mark.parametrize("name", ["g.vcf", "g.vcf.gz", "g.vcf.bgz", "g.bcf", "g.pgen"])
@pytest.mark.parametrize("values", [G, D, np.c_[G[:, :12], D[:, 12:17], G[:, 17:]]])
def test_columns_are_those_written_in_any_order_from_any_thread(name, values, capfd):
    genotypes, whole, notes = read(any_format(name, values))
    tolerance = 2**-15 if name == "g.pgen" else 0
    assert_allclose(whole, values, rtol=0, atol=tolerance)
    assert whole.dtype == np.float32
    assert (genotypes.names(), genotypes.samples) == (NAMES, [(i,) for i in IDS])
    assert genotypes.variants.describe(2) == "1:102 C/A"
    choices = [np.random.default_rng(k).integers(P, size=k % 9) for k in range(200)]
    with ThreadPoolExecutor(4) as pool:
        for columns, found in zip(choices, pool.map(genotypes.read, choices), strict=True):
            assert_array_equal(found, whole[:, columns])
    assert not notes
    assert not capfd.readouterr().err


@pytest.mark.parametrize("name", ["g.vcf", "g.bcf"])
def test_hard_calls_are_packed_as_in_a_bed_file(name):
    expected = np.fromfile(bed("g.bed", G), np.uint8, offset=3).reshape(P, -1)
    columns = np.array([4, 5, 6, 1, 29])
    assert_array_equal(read(vcf(name, G))[0].packed(columns), expected[columns])
    assert read(vcf(name, D))[0].packed is None


RECORDS = [
    ("1 A C GT 0/1 ./1 1|1", [[1, NAN, 2]], "1 half call"),
    ("1 A C GT 0 1 .", [[0, 2, NAN]], "1 site with haploid calls"),
    ("chrX A C GT 0/1 1 0", [[1, 2, 0]], "1 variant on chromosome chrX"),
    ("chrX A C GT:DS 0/1:1.25 1:0.9 .:0.4", [[1.25, 1.8, 0.8]], "chromosome chrX"),
    ("chrX A C DS 1.25 0.9 0", [[1.25, 0.9, 0]], "no GT to show who is haploid"),
    ("1 A C GT:DS 0/1:0.75 1/1 .:0.4", [[0.75, 2, 0.4]], ""),
    ("1 A C GT:DS 0/1:. 1/1:. ./.:.", [[1, 2, NAN]], ""),
    ("1 A C DS 2.001 . 0.5", [[2, NAN, 0.5]], ""),
    ("1 A . GT 0/0 ./. 0/0", [[0, NAN, 0]], ""),
    ("1 A C,G GT 1/2 2/2 0/1", [[1, 0, 1], [1, 2, 0]], "1 multi-allelic site"),
    ("1 A C,G GT:DS 1/2:0.9,1.1 2/2:. 0/1:1,0", [[0.9, 0, 1], [1.1, 2, 0]], "multi-allelic"),
    ("1 A C GP 0.1,0.2,0.7 0,0,0 0.75,0.25", [[1.6, NAN, 0.5]], ""),
    ("1 A C,G GP 0,0.5,0,0,0,0.5 . 0,0,0.2,0.3,0.5,0", [[0.5, NAN, 0.9], [1, NAN, 0.8]], "multi"),
    ("1 A C GT:GP 0/1:30,0,40 0/0:. 1/1:.", [[1, 0, 2]], "1 site with GP but no DS"),
]


def site(record):
    chromosome, ref, alt, rest = record.split(" ", 3)
    return f"{chromosome} 5 rs5 {ref} {alt} . . . {rest}"


@pytest.mark.parametrize(("name", "header"), [("g.vcf", HEADER[:1]), ("g.bcf", HEADER)])
@pytest.mark.parametrize(("record", "expected", "note"), RECORDS)
def test_a_record_is_read_by_the_documented_rules(name, header, record, expected, note, capfd):
    _, values, notes = read(save(name, vcf_text([site(record)], header=header)))
    assert_allclose(values.T, expected, atol=1e-6)
    assert note in notes if note else not notes
    assert not capfd.readouterr().err


@pytest.mark.parametrize("values", [G, np.c_[G[:, :12], D[:, 12:]]])
def test_windows_line_ends_and_a_blank_last_line_change_nothing(values):
    text = Path(vcf("g.vcf", values)).read_text() + "\n"
    assert_array_equal(read(save("g.vcf", text.replace("\n", "\r\n")))[1], values)
    assert "no line end" in read(save("g.vcf", text.rstrip()))[2]
    with pytest.raises(ValueError, match=r"Line 28 of g\.vcf is blank"):
        read(save("g.vcf", text.replace("\n1\t120", "\n\n1\t120")))


def test_dosages_that_are_declared_whole_may_be_missing():
    text = vcf_text([site("1 A C DS 2 . 1")])
    assert_array_equal(read(save("g.vcf", text.replace("Float", "Integer")))[1].T, [[2, NAN, 1]])
    with pytest.raises(ValueError, match="does not declare DS as a number"):
        read(save("g.vcf", text.replace("Float", "String")))


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ("1 A C GT 0/1 0/0", "Line 68 of g.vcf has 11 fields"),
        ("1 A C GT 0/1 0/0 1/1 0/0", "Line 68 of g.vcf has 13 fields"),
        ("1 A C GT 0/1 0/x 1/1", "Line 68 of g.vcf, at 1:5, is not valid"),
        ("1 A C DS 0.5 much 1", "Line 68 of g.vcf, at 1:5, is not valid"),
        ("1 A C GT 0/1 0/2 1/1", "call of allele 2"),
        ("1 A . GT 0/1 0/0 0/0", "call of allele 1"),
        ("1 A C GT 0/1 0/0/1 1/1", "more than two alleles"),
        ("1 A C DP 3 4 5", "no GT, DS or GP"),
        ("1 A C DS 0.5 -1 1", "DS of -1, outside"),
        ("1 A C DS 0.5 inf 1", "DS of inf, outside"),
        ("chrX A C GT:DS 0/1:1 1:1.9 0:0", "DS of 1.9 for a haploid call"),
        ("1 A C,G DS 0.5 1 1", "2 ALT alleles but 1 value"),
        ("1 A C GP 30,0,40 0,9,9 0,9,9", "Phred"),
    ],
)
def test_a_bad_record_is_refused_by_its_place(record, message, capfd):
    good = site("1 A C GT 0/0 0/1 1/1")
    with pytest.raises(ValueError, match=message):
        read(save("g.vcf", vcf_text([*[good] * 60, site(record), good])))
    assert not capfd.readouterr().err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("a,b\n1,2\n", "neither BCF nor VCF"),
        (HEADER[0] + "\n", "no line that starts with #CHROM"),
        (vcf_text([]), "lists no variants"),
        (vcf_text(["1 5 . A C . . ."], ""), "sites but no samples"),
        (vcf_text([site("1 A C GT 0/0 0/1 1/1")], "aba"), "'a' is in g.vcf 2 times"),
        (vcf_text(["1 five . A C . . . GT 0/0 0/1 1/1"]), "the position 'five'"),
    ],
)
def test_a_file_without_usable_genotypes_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        read(save("g.vcf", text))


@pytest.mark.parametrize("name", ["g.vcf.gz", "g.vcf.bgz", "g.bcf", "g.pgen"])
@pytest.mark.parametrize("kept", [5, 200, -200, -28, -1])
def test_a_file_that_was_cut_short_is_refused(name, kept, capfd):
    path = Path(any_format(name, D))
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(ValueError, match="cut short"):
        read(name)
    assert not capfd.readouterr().err


@pytest.mark.parametrize("name", ["g.vcf.bgz", "g.bcf"])
def test_a_damaged_block_is_refused(name, capfd):
    content = bytearray(Path(vcf(name, np.tile(D, 20))).read_bytes())
    content[-300:-290] = bytes(10)
    Path(name).write_bytes(content)
    with pytest.raises(ValueError, match=r"damaged|not valid"):
        read(name)
    assert not capfd.readouterr().err


def test_a_url_is_not_opened():
    with pytest.raises(FileNotFoundError, match="only local files"):
        read(Path(vcf("g.vcf", G)).resolve().as_uri())


def test_the_temporary_file_is_closed_and_a_full_disk_is_named(monkeypatch):
    opened = []

    class Disk(io.BytesIO):
        def __init__(self, **_):
            opened.append(self)

        def write(self, content):
            if self.tell() > 1000:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(content[:7])

    monkeypatch.setattr(tempfile, "TemporaryFile", Disk)
    assert_array_equal(read(vcf("g.vcf", G))[1], G)
    gc.collect()
    with pytest.raises(OSError, match=r"No space left on device\. Set TMPDIR"):
        read(vcf("g.vcf", D))
    assert [file.closed for file in opened] == [True, True]


@pytest.mark.parametrize(("name", "package"), [("g.bcf", "cyvcf2"), ("g.pgen", "pgenlib")])
def test_a_missing_library_is_named(name, package, monkeypatch):
    any_format(name, D)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=f"pip install {package}"):
        read(name)


def test_a_pgen_file_has_a_column_for_each_alt_allele():
    sizes = [2, 4, 2, 3]
    calls = np.array([RNG.integers(size, size=(N, 2)) for size in sizes], np.int32)
    calls[1, 0] = -9
    with pgenlib.PgenWriter(b"g.pgen", N, 4, False, allele_ct_limit=4) as writer:
        for alleles, size in zip(calls, sizes, strict=True):
            writer.append_alleles(np.sort(alleles).ravel(), allele_ct=size)
    sites = [[1, j + 1, f"rs{j}", "A", ",".join("CGT"[: k - 1])] for j, k in enumerate(sizes)]
    write("g.pvar", [["#CHROM POS ID REF ALT"], *sites])
    write("g.psam", [["#IID"], *zip(IDS)])
    expected = np.array([(calls[j] == a).sum(1) for j in range(4) for a in range(1, sizes[j])], "f")
    expected[1:4, 0] = NAN
    genotypes, values, notes = read("g.pgen")
    assert_array_equal(values.T, expected)
    assert genotypes.names()[:5] == ["rs0", "1:2:A:C", "1:2:A:G", "1:2:A:T", "rs2"]
    assert "2 multi-allelic sites" in notes


def test_pvar_and_psam_may_be_compressed_or_lack_a_header():
    expected = read(pgen("g.pgen", D))[0].variants
    packed = zstd.compress(Path("g.pvar").read_bytes())
    Path("g.pvar").unlink()
    Path("g.pvar.zst").write_bytes(packed)
    assert read("g.pgen")[0].variants == expected
    Path("g.pvar.zst").write_bytes(packed[:-5])
    with pytest.raises(ValueError, match=r"g\.pvar\.zst is cut short"):
        read("g.pgen")
    write("g.pvar", [[1, f"rs{j}", 0, 100 + j, "C", "A"] for j in range(P)])
    write("g.psam", [["f", i, 0, 0, 1, y] for i, y in zip(IDS, Y, strict=True)])
    assert read("g.pgen")[0].variants == expected
    assert_array_equal(Study("g.pgen").y, Y)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("g.psam", None, "g.psam does not exist"),
        ("g.psam", "#IID\na\n", "holds 41 samples and 30 variants, but .* list 1 and 30"),
        ("g.psam", "#IID SEX\na 1\nb\n", "Line 3 of g.psam has 1 field"),
        ("g.psam", "#IID\n", "lists no samples"),
        ("g.pvar", "#CHROM POS ID REF\n1 1 a A\n", "no ALT column"),
        ("g.pvar", "#CHROM POS ID REF ALT\n1 1 a A\n", "Line 2 of g.pvar"),
        ("g.pvar", "", "lists no variants"),
        ("g.pgen", "", "is empty"),
        ("g.pgen", "some text, at some length", "not PLINK 2 data"),
    ],
)
def test_a_broken_plink_2_fileset_is_refused(name, content, message):
    pgen("g.pgen", D)
    Path(name).unlink() if content is None else Path(name).write_text(content)
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        read("g.pgen")


def test_files_of_different_formats_are_joined_by_sample():
    bed("a.bed", G[:, :10])
    vcf("b.vcf.gz", D[::-1, 10:20], IDS[::-1], first=10)
    pgen("c.pgen", G[:, 20:], first=20)
    genotypes, values, _ = read("a.bed", "b.vcf.gz", "c.pgen")
    assert_array_equal(values, np.c_[G[:, :10], D[:, 10:20], G[:, 20:]])
    assert genotypes.names() == NAMES
    assert genotypes.packed is None
    assert read("a.bed", vcf("b.vcf", G[:, 10:], first=10))[0].packed is not None


@pytest.mark.parametrize("name", ["g.vcf.gz", "g.pgen"])
@pytest.mark.parametrize("header", [[], [["FID", "IID", "PHENO1"]]])
@pytest.mark.parametrize("prefix", ["", "f_"])
def test_the_command_line_matches_samples_and_filters_dosages(name, header, prefix):
    any_format(name, D, ids=[prefix + i for i in IDS])
    write("p.txt", [*header, *[["f", i, y] for i, y in zip(IDS, Y, strict=True)][::-1]])
    write("c.txt", [["IID", "age"], *[[prefix + i, 20 + k] for k, i in enumerate(IDS)][::-1]])
    write("some.txt", zip(NAMES[5:]))
    study = Study(f"{name} --pheno p.txt --covar c.txt --extract some.txt --maf 0.3")
    common = [j for j in range(5, P) if abs(np.nanmean(D[:, j]) / 2 - 0.5) <= 0.2]
    assert list(study.X) == [*(NAMES[j] for j in common), "age"]
    assert_allclose(study.X["rs20"], D[:, 20], atol=2**-15)
    assert_array_equal(study.X["age"], 20 + np.arange(N))
    assert_array_equal(study.y, Y)


def test_a_psam_file_gives_its_phenotypes_and_sexes():
    pgen("g.pgen", D)
    rows = [["f", i, k % 3, y] for k, (i, y) in enumerate(zip(IDS, Y, strict=True))]
    write("g.psam", [["#FID", "IID", "SEX", "height"], *rows], "\t")
    study = Study("g.pgen --keep SEX --missing drop")
    assert_array_equal(study.y, Y)
    assert_array_equal(study.X["SEX"][:3], [NAN, 1, 2])


def test_a_fit_to_one_format_predicts_from_another_with_its_alleles_swapped():
    result = jaxpic.pic(vcf("g.vcf.gz", D[:, :21]), Y)
    assert list(result.selected) == [20]
    line = np.polyfit(D[:, 20].astype(float), Y, 1)
    swapped = pgen("g.pgen", 2 - D[:, 15:], alleles="C A", first=15)
    assert_allclose(result.predict(swapped), np.polyval(line, D[:, 20]), atol=1e-3)
    assert_allclose(result.predict(bed("g.bed", G)), np.polyval(line, G[:, 20]), atol=1e-3)


@pytest.mark.parametrize("version", ["4.4", "4.5"])
def test_a_leading_phase_mark_is_read(version, monkeypatch):
    monkeypatch.setattr(vcf_records, "_BATCH", 1)
    monkeypatch.setattr(vcf_records, "_COPIED_BATCHES", 2)
    records = {
        "1 A C GT |0|0 /0|1 1/1": [0, 1, 2],
        "2 A C GT |1|1 /./. |0|1": [2, NAN, 1],
        "3 A C GT |1 /0 |0|1": [2, 0, 1],
        "4 A C GT:DS |0|0:0.25 0/1:. /1/1:1.5": [0.25, 1, 1.5],
        "5 A C DS 0.5 1 2": [0.5, 1, 2],
        "6 A C GT 0/1 |1|1 0/0": [1, 2, 0],
    }
    header = [f"##fileformat=VCFv{version}", *HEADER[1:]]
    _, values, _ = read(save("g.vcf.gz", vcf_text(map(site, records), header=header)))
    assert_allclose(values.T, list(records.values()), atol=1e-4)

    broken = [*records, "7 A C GT ||0|1 0/0 0/0"]
    with pytest.raises(ValueError, match=r"Line 14 of g\.vcf, at .* is not valid VCF"):
        read(save("g.vcf", vcf_text(map(site, broken), header=header)))


@pytest.mark.parametrize("chromosome", ["7", "HLA-A*01:01"])
def test_a_bad_call_on_an_undeclared_chromosome_is_an_error_and_no_crash(chromosome):
    good = [site("1 A C GT 0 1 0"), site(f"{chromosome} A C GT 0 1 1")]
    assert read(save("g.vcf", vcf_text(good)))[1].T.tolist() == [[0, 2, 0], [0, 2, 2]]
    bad = [good[0], site(f"{chromosome} A C GT x 1 1")]
    with pytest.raises(ValueError, match=r"Line 9 of g\.vcf, at .* is not valid VCF"):
        read(save("g.vcf", vcf_text(bad)))
