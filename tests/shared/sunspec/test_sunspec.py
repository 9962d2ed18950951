import pytest
from hypothesis import given
from hypothesis import strategies as st
from sunspec2 import mb
from sunspec2.device import Model as TheirModel

from gridfence_shared.sunspec import (
    MARKER,
    Model,
    decode,
    decode_text,
    discover,
    encode,
    encode_text,
    layout,
    size_of,
)

KINDS = [
    "int16",
    "uint16",
    "enum16",
    "bitfield16",
    "sunssf",
    "acc32",
    "int32",
    "uint32",
    "int64",
    "uint64",
    "acc64",
]
MODELS = [
    1,
    101,
    102,
    103,
    111,
    112,
    113,
    120,
    121,
    122,
    123,
    124,
    201,
    202,
    203,
    204,
    211,
    212,
    213,
    214,
    701,
    702,
    704,
    713,
    802,
]


@given(
    st.sampled_from(KINDS),
    st.lists(st.sampled_from([0, 0x8000, 0xFFFF]) | st.integers(0, 0xFFFF), min_size=4),
)
def test_any_words_decode_as_pysunspec2_has_them_and_encode_back(kind, words):
    words, theirs = words[: size_of(kind)], mb.point_type_info[kind]
    number = theirs.data_to(b"".join(word.to_bytes(2) for word in words))
    assert decode(kind, words) == (number if theirs.is_impl(number) else None)
    assert encode(kind, decode(kind, words)) == words


@pytest.mark.parametrize("words", [(0x7FC0, 0), (0xFF7F, 0xFFFF), (0x7F80, 0)])
def test_nan_infinity_and_the_largest_float_all_mean_missing(words):
    assert decode("float32", words) is None


def test_a_float_is_high_word_first():
    assert encode("float32", -1.5) == [0xBFC0, 0]


def test_a_number_too_large_saturates_and_never_reads_as_missing():
    assert [decode("int16", encode("int16", number)) for number in (1e9, -1e9)] == [32767, -32767]
    assert [decode("uint16", encode("uint16", number)) for number in (1e9, -1)] == [65534, 0]


def test_text_ends_at_nul_and_loses_padding_and_control_characters():
    assert decode_text(encode_text(" A\x1b[2J\nB \0junk", 16)) == "A[2JB"


@pytest.mark.parametrize("model_id", MODELS)
def test_points_lie_where_pysunspec2_puts_them(model_id):
    theirs, ours = TheirModel(model_id), layout(model_id)
    assert {name: ours.points[name].offset for name in theirs.points} == {
        name: p.offset for name, p in theirs.points.items()
    }
    assert ours.length + 2 == theirs.len


def test_the_strings_of_model_160_repeat_every_twenty_words():
    assert (layout(160).length, layout(160).module_length, layout(160).module["DCW"].offset) == (8, 20, 21)


def reader(base, words):
    return lambda address, count: (
        words[address - base :][:count] if base <= address <= base + len(words) - count else None
    )


@pytest.mark.parametrize("base", [40000, 0, 50000])
@pytest.mark.parametrize("ending", [[0xFFFF, 0], [0, 0], []])
def test_a_chain_is_walked_by_its_own_lengths_however_it_ends(base, ending):
    words = [*MARKER, 1, 65, *[7] * 65, 64999, 1, 7, 204, 81, *[7] * 81, *ending]
    assert discover(reader(base, words)) == [
        Model(1, base + 2, 65),
        Model(64999, base + 69, 1),
        Model(204, base + 72, 81),
    ]


def test_a_device_without_the_marker_is_not_sunspec():
    assert discover(lambda address, count: [0] * count) is None


def test_an_endless_chain_is_cut_off():
    assert len(discover(lambda address, count: MARKER if address == 40000 else (5, 0))) == 100
