"""The same readings, saved and typed in the many ways that people have."""

import codecs
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from tests.support.meter_files import BRISBANE, HALF_HOUR, MIDNIGHT, instants, table_text, wobble

KWH = wobble(96)
LOCAL = [instant.astimezone(ZoneInfo(BRISBANE)) for instant in instants(96)]
PLAIN = table_text("time,import_kwh", LOCAL, KWH)
HEADER, *ROWS = PLAIN.splitlines()


def assert_is_the_sample(meter):
    assert (meter.table.start, meter.table.interval) == (MIDNIGHT, HALF_HOUR)
    np.testing.assert_allclose(meter.import_kw, np.array(KWH) * 2)
    assert meter.import_kwh == pytest.approx(sum(KWH))
    assert not meter.table.filled.any()


def test_a_file_that_states_its_unit_and_offsets_needs_no_option_and_raises_no_doubt(read):
    meter = read(PLAIN)
    assert_is_the_sample(meter)
    assert meter.table.notes == ()


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + PLAIN.encode(),
        PLAIN.encode("utf-16"),
        PLAIN.encode("utf-16-be"),
        PLAIN.encode("utf-32"),
        f"Zähler für Müller\n{PLAIN}".encode("cp1252"),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", "|"),
        PLAIN.replace(",", ", "),
        "sep=;\n" + PLAIN.replace(",", ";").replace(".", ","),
        "\n".join(",".join(f'"{c.replace(".", ",")}"' for c in row.split(",")) for row in [HEADER, *ROWS]),
        PLAIN.upper(),
        PLAIN.replace("\n", ",\n") + ",,\n,,\n",
        PLAIN.replace("\n", "\n\n \n"),
        f"Solar export report,\nExported on,2024-04-01\nAccount,12345\n,\n{PLAIN}",
        f"```csv\n{PLAIN}```\n",
        f"{PLAIN}Total,{sum(KWH)}\n",
        "\n".join([HEADER, *ROWS[:40], "Page 2", HEADER, *ROWS[40:]]),
        "\n".join([HEADER, *ROWS[:48], "Daily total,31.5", *ROWS[48:]]),
        "\n".join(["time,Import", ",kWh", *ROWS]),
        "\n".join([HEADER, *reversed(ROWS)]),
        "\n".join([HEADER, *ROWS[1::2], *ROWS[::2]]),
        "\n".join([HEADER, *ROWS, *ROWS[10:20]]),
        PLAIN + PLAIN,
        PLAIN + "\0" * 4096,
        table_text("time,import_wh", LOCAL, [f'"{kwh * 1000:,g}"' for kwh in KWH]),
        table_text("time,import", LOCAL, [f"{kwh} kWh" for kwh in KWH]),
        table_text("time,import_kwh", LOCAL, [f"{kwh:.6E}" for kwh in KWH]),
        table_text("import_kwh,time", KWH, LOCAL),
        table_text(",time,import_kwh", range(96), LOCAL, KWH),
        table_text("time,import_kwh,Cost ($),Voltage (V),Notes", LOCAL, KWH, KWH, [240] * 96, ["ok"] * 96),
    ],
    ids=range(32),
)
def test_the_way_that_a_file_is_saved_makes_no_difference(read, content):
    assert_is_the_sample(read(content))


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%d %H:%M",
        "%Y/%m/%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.000",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%m/%d/%y %I:%M:%S%p",
        "%d.%m.%Y %H.%M",
        "%d-%m-%y %H:%M",
        "%d %b %Y %H:%M",
        "%d-%b-%y %H:%M",
        '"%A, %d %B %Y %H:%M"',
        '"%b %d, %Y, %I:%M %p"',
        "%dth March %Y %Hh%M",
        "%d mrt %Y %H:%M",
        "%Y%m%d%H%M",
        "%Y%m%dT%H%M%S",
        "%Y年%m月%d日 %H:%M",
    ],
)
def test_the_spelling_of_dates_makes_no_difference(read, pattern):
    stamps = [f"{time:{pattern}}" for time in LOCAL]
    assert_is_the_sample(read(table_text("time,import_kwh", stamps, KWH), timezone=BRISBANE))


@pytest.mark.parametrize(
    ("heading", "spell"),
    [
        ("time", lambda time: f"{time:%Y-%m-%d %H:%M} AEST"),
        ("time", lambda time: f"{time:%d/%m/%Y %H:%M %z}"),
        ("time", lambda time: f"{time.astimezone(ZoneInfo('Etc/GMT+5')):%Y-%m-%d %H:%M}-05:00"),
        ("timestamp", lambda time: int(time.timestamp())),
        ("timestamp", lambda time: int(time.timestamp() * 1000)),
        ("timestamp_utc", lambda time: f"{time.astimezone(ZoneInfo('UTC')):%Y-%m-%d %H:%M}"),
        ("Time (UTC+10)", lambda time: f"{time:%Y-%m-%d %H:%M}"),
        ("Time zone: Australia/Brisbane\ntime", lambda time: f"{time:%Y-%m-%d %H:%M}"),
        ("time,timezone", lambda time: f"{time:%Y-%m-%d %H:%M},Australia/Brisbane"),
    ],
)
def test_a_zone_that_the_file_states_wins_over_the_option(read, heading, spell):
    text = table_text(f"{heading},import_kwh", map(spell, LOCAL), KWH)
    assert_is_the_sample(read(text, timezone="Europe/London"))


def test_a_spreadsheets_rounded_serial_dates_land_on_the_half_hour(read):
    origin = datetime(1899, 12, 30, tzinfo=ZoneInfo(BRISBANE))
    serials = [f"{(time - origin) / (48 * HALF_HOUR):.4f}" for time in LOCAL]
    assert_is_the_sample(read(table_text(",import_kwh", serials, KWH), timezone=BRISBANE))


@pytest.mark.parametrize(
    ("heading", "factor"),
    [
        ("Import (Wh)", 1000),
        ("ImportKWh", 1),
        ("Import K Wh", 1),
        ("import_mwh", 0.001),
        ("Grid import [kW]", 2),
        ("importPowerW", 2000),
        ("Usage in kilowatt-hours", 1),
        ("Netzbezug (Watt)", 2000),
    ],
)
def test_units_are_converted_however_the_heading_spells_them(read, heading, factor):
    assert_is_the_sample(read(table_text(f"time,{heading}", LOCAL, [kwh * factor for kwh in KWH])))


@pytest.mark.parametrize(
    ("cells", "kw"),
    [
        (["1,234.5", "950", "2,000"], [1234.5, 950, 2000]),
        (["1.234,5", "950", "2.000"], [1234.5, 950, 2000]),
        (["1\u00a0234,5", "1'000", "0,250"], [1234.5, 1000, 0.25]),
        (
            ["1,050", "2,500", "1,000", "1,100", "1,200", *map(str, range(800, 805))],
            [1050, 2500, 1000, 1100, 1200, *range(800, 805)],
        ),
        (["1,234", "2,500", "1,000"], [1.234, 2.5, 1]),
        (["1.234", "2.500", "1.000"], [1.234, 2.5, 1]),
        (["\uff11.5", ".5", "+2"], [1.5, 0.5, 2]),
    ],
)
def test_neighbours_settle_whether_a_mark_is_decimal(read, cells, kw):
    assert (
        read(table_text("time;import_kw", LOCAL[: len(cells)], cells, separator=";")).import_kw.tolist() == kw
    )
