import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sae.errors import InputError
from sae.estimation.data.matching import Coded, Labels, locate, match
from sae.pipeline.harmonise.alignment import Remapping

NUMBER_STYLES = st.sampled_from(["{}", "{:03d}", "{:024d}", "{}.0", "{}.00", "{},0"])


def coded(source, *paths, labels=None):
    paths = [tuple(path.split("/")) for path in paths]
    columns = ("state", "mun", "psu")[: len(paths[0])]
    return Coded(source, columns, dict.fromkeys(paths, 1), {columns[-1]: Labels(labels)})


def matched(survey, census):
    found = match(survey, census)
    return ["/".join(path) for path in found.paths.values()], {
        n.name: n.message for n in found.notes
    }


@given(
    ours=st.lists(st.integers(0, 20) | st.integers(2**53, 2**53 + 5), min_size=1, unique=True),
    theirs=st.lists(st.integers(0, 20) | st.integers(2**53, 2**53 + 5), min_size=1, unique=True),
    our_style=NUMBER_STYLES,
    their_style=NUMBER_STYLES,
)
def test_codes_match_exactly_when_their_numbers_are_equal(ours, theirs, our_style, their_style):
    codes, notes = matched(
        coded("survey", *map(our_style.format, ours)),
        coded("census", *map(their_style.format, theirs)),
    )
    assert codes == [(their_style if n in theirs else our_style).format(n) for n in ours]
    assert [*notes] == ([] if {*ours} & {*theirs} else ["no_code_matches"])


@given(
    name=st.text("aéñÖßçд", min_size=1, max_size=8),
    form=st.sampled_from(["NFC", "NFD"]),
    case=st.sampled_from([str.upper, str.lower, str.title]),
)
def test_names_match_across_forms_case_and_outer_spaces(name, form, case):
    spelt = f" {unicodedata.normalize(form, case(name))}\u00a0"
    assert matched(coded("survey", spelt), coded("census", name, name + "x"))[0] == [name]


def test_codes_that_a_file_tells_apart_are_never_merged():
    census = coded("census", "1/07", "1/7", "2/07", "2/7.1", "2/7.10")
    assert "07 and 7" in matched(census, None)[1]["codes_kept_apart"]
    codes, _ = matched(coded("survey", "01/7.0", "01/07", "02/7", "02/7.10"), census)
    assert codes == ["1/7", "1/07", "2/07", "2/7.10"]
    with pytest.raises(InputError, match=r"holds 1/007, which may be any of .* 07, 7"):
        match(coded("survey", "1/007"), census)


def test_spellings_within_one_file_take_the_commonest_and_are_reported():
    found = match(Coded("census", ("mun",), {("LEÓN",): 1, ("León",): 9}))
    assert set(found.paths.values()) == {("León",)}
    assert "'LEÓN' = 'León'" in found.notes[0].message


def test_a_near_miss_is_suggested_and_not_applied():
    codes, notes = matched(coded("survey", "Leon", "12"), coded("census", "León", "Tula", "121"))
    assert codes == ["Leon", "12"]
    assert "not matched: 'Leon' (did you mean 'León'?)." in notes["near_misses"]


def test_a_labelled_code_matches_its_text_in_either_file():
    labelled = {1: "Urban", 2: "Rural"}
    text = ("RURAL", "urban")
    assert matched(coded("s", "1", "2", labels=labelled), coded("c", *text))[0] == [
        "urban",
        "RURAL",
    ]
    assert matched(coded("s", *text), coded("c", "01", "02", labels=labelled))[0] == ["02", "01"]


def test_labels_that_look_like_codes_do_not_match_the_wrong_category():
    survey = coded("survey", "1", "2", "3", "4", labels={1: "none", 2: "1", 3: "2", 4: "3"})
    assert matched(survey, coded("census", "none", "1", "2", "4"))[0] == ["none", "1", "2", "3 (4)"]


def test_one_code_with_two_labels_gets_a_warning_and_swapped_labels_decide():
    survey = coded("survey", "1", "2", labels={1: "Urban", 2: "Rural"})
    codes, notes = matched(survey, coded("census", "1", "2", labels={1: "Rural", 2: "urban"}))
    assert codes == ["2", "1"]
    assert "1 is 'Urban' against 'Rural'" in notes["matched_by_label"]
    codes, notes = matched(survey, coded("census", "1", "2", labels={1: "Town", 2: "Rural"}))
    assert codes == ["1", "2"]
    assert "1 is 'Urban' against 'Town'" in notes["labels_differ"]


def test_a_place_may_leave_out_its_parent_only_if_its_code_is_unique():
    census = coded("census", "1/07", "1/08", "2/08")
    assert locate(Coded("file", ("mun",), {("7",): 1, ("9",): 1}), census)[0] == {
        ("7",): ("1", "07"),
        ("9",): None,
    }
    with pytest.raises(InputError, match=r"8 names 2 places.* the state too"):
        locate(Coded("file", ("mun",), {("8",): 1}), census)


def test_a_recode_takes_any_spelling_or_a_label_and_is_applied_once():
    remapping = Remapping(coded("survey", "01", "02", "03", "04", labels={3: "Tertiary"}))
    remapping.recode("state", {"1": "2", "2": "1", "tertiary": "4"})
    assert list(remapping.paths.values()) == [("2",), ("1",), ("04",), ("04",)]
    remapping.recode("state", {"9": "1"})
    assert "names 9, which the survey lacks" in remapping.notes[0].message
