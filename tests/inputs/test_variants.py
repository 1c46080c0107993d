"""Which variant of new genotypes is the one that a model uses."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpic
from jaxpic.inputs.genotypes import open_genotypes
from jaxpic.inputs.genotypes.matrix import Genotypes
from jaxpic.inputs.sources import genotype_source
from jaxpic.inputs.variants import Variants, match_variants, may_be_haploid

INSERTION = "1 . A AT"
DELETION = "1 . AT A"


def match(fitted, new, has_reference):
    """The column and the swap of the first `fitted` variant, and whether a warning named it.

    A variant is written as its chromosome, its ID, the other allele and the counted one.
    """

    def opened(lines):
        chromosomes, ids, other, counted = zip(*map(str.split, lines), strict=True)
        variants = Variants(chromosomes, (100,) * len(lines), counted, other, has_reference)
        return variants, Genotypes([], ids, variants, None).names()

    ours, names = opened(fitted)
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        found = match_variants(ours, {0: names[0]}, *opened(new))
    return *found[0], any(names[0] in str(note.message) for note in notes)


@pytest.mark.parametrize(
    ("fitted", "new", "column"),
    [
        ([INSERTION, DELETION], [DELETION, INSERTION], 1),
        ([DELETION, INSERTION], [DELETION, INSERTION], 0),
        ([INSERTION], [DELETION, INSERTION], 1),
        (["1 rs1 A AT"], ["1 rs1 AT A", "1 rs2 A AT"], 1),
        ([INSERTION], ["1 . A .", INSERTION], 1),
        ([INSERTION, INSERTION], [INSERTION, INSERTION], 0),
    ],
)
def test_the_reference_allele_tells_an_insertion_from_a_deletion(fitted, new, column):
    assert match(fitted, new, has_reference=True) == (column, False, False)


@pytest.mark.parametrize(
    ("fitted", "new"), [(INSERTION, DELETION), ("1 rs1 AT A", "1 rs1 A AT"), ("1 . - T", "1 . T -")]
)
def test_the_opposite_indel_is_refused(fitted, new):
    with pytest.raises(ValueError, match=r"1:100 .* one is an insertion and one a deletion"):
        match([fitted], [new], has_reference=True)


@pytest.mark.parametrize("alleles", ["A G", "I D", "AC T", "AC GT"])
def test_other_alleles_may_be_swapped(alleles):
    swapped = " ".join(alleles.split()[::-1])
    for has_reference in True, False:
        assert match([f"1 . {alleles}"], [f"1 . {swapped}"], has_reference) == (0, True, False)


@pytest.mark.parametrize(
    ("fitted", "new", "expected"),
    [
        (["1 rs1 A AT"], ["1 rs1 AT A"], (0, True, False)),
        (["1 rs1 A AT"], ["1 rs2 A AT", "1 rs1 AT A"], (1, True, False)),
        ([INSERTION], [INSERTION], (0, False, False)),
        ([INSERTION], [DELETION], (0, True, True)),
        (["1 rs1 A AT"], ["1 rs2 AT A"], (0, True, True)),
        ([INSERTION, DELETION], [DELETION, INSERTION], (1, False, True)),
        (["1 rs1 A AT", "1 rs2 A AT"], ["1 rs2 A AT"], (0, False, True)),
    ],
)
def test_without_a_reference_an_id_decides_or_a_warning_names_the_indel(fitted, new, expected):
    assert match(fitted, new, has_reference=False) == expected


@pytest.mark.parametrize(
    "spellings", ["1 01 chr1 Chr01", "X chrX 23 XY PAR1 PAR2 25", "Y 24", "MT chrM 26 chrMT"]
)
def test_the_spellings_of_a_chromosome_match(spellings):
    for ours in spellings.split():
        for theirs in spellings.split():
            assert match([f"{ours} a A G"], ["2 b A G", f"{theirs} c A G"], False)[0] == 1


@pytest.mark.parametrize("new", [["Y b A G"], ["23 b A G", "29 c A G"]])
def test_other_chromosomes_do_not_match(new):
    with pytest.raises(ValueError, match="X does not have it"):
        match(["X a A G"], new, has_reference=False)


def test_the_pseudo_autosomal_regions_are_diploid():
    names = ["X", "023", "chrM", "PAR1", "XY", "25", "1"]
    assert [may_be_haploid(name) for name in names] == [True] * 3 + [False] * 4


def test_a_saved_model_finds_its_insertion_in_another_file(tmp_path):
    rng = np.random.default_rng(0)
    counts = {INSERTION: rng.integers(0, 3, 40), DELETION: rng.integers(0, 3, 40)}
    y = 2.0 * counts[INSERTION] + rng.normal(0, 0.1, 40)

    def vcf(*variants):
        titles = "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT"
        lines = [" ".join([titles, *(f"s{i}" for i in range(40))])]
        for variant in variants:
            calls = " ".join(np.array(["0/0", "0/1", "1/1"])[counts[variant]])
            lines.append(f"1 100 {variant[2:]} . . . GT {calls}")
        path = tmp_path / "g.vcf"
        path.write_text("\n".join(["##fileformat=VCFv4.2", *lines, ""]).replace(" ", "\t"))
        return path

    jaxpic.sis(vcf(INSERTION, DELETION), y, size=1).save(tmp_path / "model.json")
    model = jaxpic.load(tmp_path / "model.json")
    expected = np.polyval(np.polyfit(counts[INSERTION], y, 1), counts[INSERTION])
    assert_allclose(model.predict(vcf(DELETION, INSERTION)), expected, atol=1e-6)
    with pytest.raises(ValueError, match="one is an insertion"):
        model.predict(vcf(DELETION))

    filtered = genotype_source(open_genotypes([vcf(INSERTION, DELETION)]), np.array([1])).variants
    assert Variants.join([filtered] * 2) == Variants(
        ("1", "1"), (100, 100), ("A", "A"), ("AT", "AT"), other_is_reference=True
    )
