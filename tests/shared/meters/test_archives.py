"""Compressed files, and the limit on size."""

import gzip
import io
import tracemalloc
import zipfile

import pytest

from gridfence_shared.errors import InputError
from gridfence_shared.meters import read_meter, unpack
from tests.support.meter_files import instants, nem12_stream, nem12_text, table_text, wobble

TIMES, KWH = instants(96), wobble(96)
PLAIN = table_text("time,import_kwh", TIMES, KWH).encode()


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(PLAIN),
        zipped({"a.csv": PLAIN, "__MACOSX/._a.csv": b"\0\5", "README.txt": "Your data", "a.pdf": b"%PDF\0"}),
        zipped({"inner.zip": zipped({"a.csv.gz": gzip.compress(PLAIN)})}),
        zipped(
            {f"{n}.csv": table_text("time,import_kwh", TIMES[n : n + 50], KWH[n : n + 50]) for n in (0, 46)}
        ),
        zipped({f"{n}.V01": nem12_text(nem12_stream({20240314 + n: KWH[48 * n :][:48]})) for n in (0, 1)}),
    ],
    ids=["gzip", "zip with clutter", "nested", "overlapping parts", "a NEM12 file a day"],
)
def test_an_archive_is_known_by_its_content_and_its_files_are_joined(read, content):
    meter = read(content)
    assert (len(meter.table), meter.import_kwh) == (96, pytest.approx(sum(KWH)))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (gzip.compress(PLAIN)[:-20], "damaged"),
        (zipped({"a.csv": PLAIN})[:-30], "damaged"),
        (zipped({"[Content_Types].xml": "<Types/>"}), "Save or download it as CSV"),
        (zipped({}), "no dated readings"),
        (gzip.compress(gzip.compress(gzip.compress(gzip.compress(PLAIN)))), "nested too deeply"),
        (zipped({"a.csv": PLAIN.replace(b",0.7875", b",oops", 1)}), "'a.csv', line 2"),
    ],
    ids=range(6),
)
def test_a_faulty_archive_is_refused(refusal, content, words):
    assert words in refusal(content)


def test_two_homes_files_in_one_zip_are_not_added_together(refusal):
    other = table_text("time,import_kwh", TIMES, wobble(96, seed=2))
    assert "not clear how 'import_kwh', 'import_kwh #2'" in refusal(zipped({"a.csv": PLAIN, "b.csv": other}))


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    path = tmp_path / "huge.csv"
    with path.open("wb") as file:
        file.truncate(unpack.LIMIT_BYTES + 1)
    with pytest.raises(InputError, match="over the limit of 500 MB"):
        read_meter(path)


@pytest.mark.parametrize(
    "pack",
    [
        lambda part: gzip.compress(part) * 30,
        lambda part: zipped({f"{n}.csv": part for n in range(30)}),
        lambda part: zipped({"a.gz": gzip.compress(part) * 30}),
    ],
    ids=["gzip", "zip", "gzip in a zip"],
)
def test_an_archive_that_expands_past_the_limit_is_refused_without_being_held(refusal, monkeypatch, pack):
    monkeypatch.setattr(unpack, "LIMIT_BYTES", 25_000_000)
    content = pack(b"0" * 1_000_000)
    tracemalloc.start()
    try:
        assert "expands to over the limit of 25 MB" in refusal(content)
        assert tracemalloc.get_traced_memory()[1] < 15_000_000
    finally:
        tracemalloc.stop()
