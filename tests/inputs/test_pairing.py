"""Pairing the rows of two tables by identifier."""

import pytest

from jaxpic.inputs.pairing import Identifiers, pair


def test_each_row_finds_its_partner_and_ids_are_text():
    pairing = pair(
        Identifiers("ours", ["007", "7", "b"]), Identifiers("theirs", ["b", "7", "c", "d"])
    )
    assert pairing.rows.tolist() == [-1, 1, 0]
    assert pairing.note == "Matched 2 samples, of 3 in ours and 4 in theirs, by identifier."


@pytest.mark.parametrize("part", ["fids", "sids"])
def test_a_family_or_an_sid_tells_repeated_iids_apart_if_both_tables_have_it(part):
    ours = Identifiers("ours", ["a", "a"], **{part: ["1", "2"]})
    pairing = pair(ours, Identifiers("theirs", ["a", "a"], **{part: ["2", "1"]}))
    assert pairing.rows.tolist() == [1, 0]
    assert pairing.note == "Matched 2 samples of theirs to ours by identifier."
    with pytest.raises(ValueError, match="'a' is in ours 2 times"):
        pair(ours, Identifiers("theirs", ["b", "a"]))


def test_a_repeat_matters_only_if_it_makes_a_match_doubtful():
    ours = Identifiers("ours", ["a", "b"])
    assert pair(ours, Identifiers("theirs", ["c", "c", "b", "a"])).rows.tolist() == [3, 2]
    with pytest.raises(ValueError, match="'a' is in theirs 2 times"):
        pair(ours, Identifiers("theirs", ["a", "a", "b"]))


def test_tables_with_no_sample_in_common_are_refused():
    with pytest.raises(ValueError, match=r"No sample of theirs, such as 'A', is in ours.* 'a'"):
        pair(Identifiers("ours", ["a"]), Identifiers("theirs", ["A"]))
