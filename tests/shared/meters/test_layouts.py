"""Which values are import and which export, in wide, long and day-per-row tables."""

from datetime import UTC, datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from gridfence_shared.meters import read_meters
from tests.support.meter_files import BRISBANE, HALF_HOUR, MIDNIGHT, instants, table_text, wobble

TIMES = instants(48)
DRAWN, FED = np.array(wobble(48)), np.array(wobble(48, seed=2)) / 2
CLOCKS = [f"{minutes // 60}:{minutes % 60:02}" for minutes in range(0, 1441, 30)]


def assert_flows(meter, drawn=DRAWN, fed=FED):
    assert (meter.table.start, meter.table.interval) == (MIDNIGHT, HALF_HOUR)
    np.testing.assert_allclose([meter.import_kw / 2, meter.export_kw / 2], [drawn, fed], atol=1e-12)
    assert (meter.import_kwh, meter.export_kwh) == pytest.approx((sum(drawn), sum(fed)))
    assert not meter.table.filled.any()


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("Import (kWh),Export (kWh)", [DRAWN, FED]),
        ("Feed-in kWh,Consumption kWh", [FED, DRAWN]),
        ("kWh Delivered,kWh Received", [DRAWN, FED]),
        ("Netzbezug [kWh],Netzeinspeisung [kWh]", [DRAWN, FED]),
        ("Énergie soutirée (kWh),Énergie injectée (kWh)", [DRAWN, FED]),
        ("E1 kWh,B1 kWh", [DRAWN, FED]),
        ("import_kwh,export_kwh", [DRAWN, -FED]),
        ("import_kwh,export_kwh,net_kwh", [DRAWN, FED, DRAWN - FED]),
        ("import_kwh,import_kw,export_kwh,export_kw", [DRAWN, DRAWN * 2, FED, FED * 2]),
        ("Import L1 kWh,Import L2 kWh,Export kWh", [DRAWN / 2, DRAWN / 2, FED]),
        ("Import kWh,Import T1 kWh,Import T2 kWh,Export kWh", [DRAWN, DRAWN / 4, DRAWN * 0.75, FED]),
        ("Total import kWh,Import L1 kWh,Export kWh", [DRAWN, DRAWN / 3, FED]),
        ("Peak usage kWh,Off-peak usage kWh,Solar export kWh", [DRAWN / 4, DRAWN * 0.75, FED]),
        ("General supply kWh,Controlled load kWh,Feed in kWh", [DRAWN / 4, DRAWN * 0.75, FED]),
        ("From grid kWh,To grid kWh,Battery charge kWh,Export price ($/kWh)", [DRAWN, FED, FED, FED]),
        ("Consumed kWh,Produced kWh,Exported kWh", [DRAWN + 1, FED + 1, FED]),
        ("Consumed kWh,Produced kWh,Imported kWh", [DRAWN + 1, FED + 1, DRAWN]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_headings_say_which_columns_make_up_each_flow_and_nothing_counts_twice(read, header, columns):
    assert_flows(read(table_text(f"time,{header}", TIMES, *columns)))


def test_a_heading_may_span_the_columns_of_the_row_below(read):
    assert_flows(read(table_text(",Import,,Export,\ntime,kWh,$,kWh,$", TIMES, DRAWN, FED, FED, DRAWN)))


@pytest.mark.parametrize(
    ("heading", "sign"), [("net_kw", 1), ("Grid (kW)", 1), ("Net export kW", -1), ("p_kw", -1)]
)
def test_one_signed_column_splits_into_import_and_export(read, heading, sign):
    net = DRAWN - FED
    assert_flows(read(table_text(f"time,{heading}", TIMES, 2 * sign * net)), net.clip(0), (-net).clip(0))


def test_gross_consumption_and_generation_are_netted_and_kept(read):
    meter = read(table_text("time,Load kWh,PV kWh", TIMES, DRAWN, FED))
    assert_flows(meter, (DRAWN - FED).clip(0), (FED - DRAWN).clip(0))
    np.testing.assert_allclose([meter.demand_kw / 2, meter.solar_kw / 2], [DRAWN, FED])


def test_consumption_that_stops_whenever_there_is_generation_is_a_net_meters_import(read):
    drawn, fed = (DRAWN - 2 * FED).clip(0), (2 * FED - DRAWN).clip(0) + 0.01
    meter = read(table_text("time,Consumption kWh,Generation kWh", TIMES, drawn, fed))
    assert_flows(meter, drawn, fed)
    assert meter.solar_kw is None


def test_demand_is_worked_out_from_import_export_and_generation(read):
    meter = read(table_text("time,import_kwh,export_kwh,solar_kwh", TIMES, DRAWN, FED, FED + 1))
    np.testing.assert_allclose(meter.demand_kw / 2, DRAWN + 1)


def test_reactive_power_counts_export_as_positive(read):
    meter = read(table_text("time,import_kwh,import_kvarh,export_kvarh", TIMES, DRAWN, DRAWN, FED))
    np.testing.assert_allclose(meter.q_kvar / 2, FED - DRAWN)


def test_a_long_table_names_each_rows_meter_channel_and_unit(read):
    rows = [
        f'="{nmi}",{time.isoformat()},{channel},{scale * value},{unit},Actual'
        for nmi, scale in (("0412", 1), ("0413", 3))
        for time, drawn, fed in zip(TIMES, DRAWN, FED, strict=True)
        for channel, value, unit in (("E1", drawn, "kWh"), ("B1", fed * 1000, "Wh"), ("V1", 240, "V"))
    ]
    first, second = read("\n".join(["NMI,Start,Suffix,Value,UOM,Quality", *rows]), reader=read_meters)
    assert (first.name, second.name) == ("0412", "0413")
    assert_flows(first)
    assert_flows(second, 3 * DRAWN, 3 * FED)


def test_tariff_registers_that_take_turns_leave_no_gaps(read):
    rows = [
        f"{time.isoformat()};{way} {'Dag' if 14 <= index < 44 else 'Nacht'};{value};kWh"
        for index, time in enumerate(TIMES)
        for way, value in (("Afname", DRAWN[index]), ("Injectie", FED[index]))
    ]
    assert_flows(read("\n".join(["Van;Register;Volume;Eenheid", *rows]).replace(".", ",")))


def test_a_status_tells_an_empty_cell_that_means_zero_from_a_gap_and_marks_estimates(read):
    statuses = ["Valid", "No consumption", "Missing", "Estimated", "Valid"]
    meter = read(table_text("time,import_kwh,status", TIMES[:5], [2, "", "", 1, 2], statuses))
    assert meter.import_kw.tolist() == [4, 0, 1, 2, 4]
    assert meter.table.filled[:, 0].tolist() == [False, False, True, False, False]
    assert meter.estimated.tolist() == [False, False, False, True, False]


def test_sections_under_one_heading_are_told_apart_by_sign_and_their_sum_is_dropped(read):
    sections = [
        table_text("Usage report\ntime,Usage (kWh)", TIMES, kwh) for kwh in (-FED, DRAWN, DRAWN - FED)
    ]
    meter = read("\n".join(sections))
    assert_flows(meter)
    assert [channel.role for channel in meter.channels] == ["export", "import", None]


def test_each_column_of_a_table_of_homes_is_a_meter_but_their_total_is_not(read):
    meters = read(
        table_text("time,home1,home2,total", TIMES, DRAWN, FED, DRAWN + FED), reader=read_meters, unit="kWh"
    )
    assert {meter.name: meter.import_kwh for meter in meters} == pytest.approx(
        {"home1": DRAWN.sum(), "home2": FED.sum()}
    )


def test_a_column_picked_from_a_table_of_homes_is_mean_kw_and_the_reader_says_so(read):
    meter = read(table_text("time,home1,home2", TIMES, DRAWN, FED), column="HOME2")
    np.testing.assert_allclose(meter.demand_kw, FED)
    assert "--unit kWh" in meter.table.notes[0]


@pytest.mark.parametrize(("above", "name"), [("Units: kWh\n6.6 kW system\n", "a.csv"), ("", "usage_kwh.csv")])
def test_the_unit_may_stand_above_the_table_or_in_the_files_name(read, above, name):
    assert_flows(read(above + table_text("time,import,export", TIMES, DRAWN, FED), name=name))


@pytest.mark.parametrize(
    "labels",
    [
        CLOCKS[:-1],
        CLOCKS[1:],
        [*CLOCKS[1:-1], "0:00"],
        [f"{start}-{end}" for start, end in pairwise(CLOCKS)],
        [f"{start} - {end}" for start, end in pairwise(CLOCKS)],
        [f"{datetime(2024, 1, 1, tzinfo=UTC) + index * HALF_HOUR:%I:%M %p}" for index in range(48)],
        [str(number) for number in range(1, 49)],
        [f"Interval_{number:02}" for number in range(48)],
    ],
    ids=lambda labels: f"{labels[0]} to {labels[-1]}",
)
def test_a_day_may_fill_a_row_however_its_columns_are_headed(read, labels):
    rows = [
        f"7,2076,{way},{day}/03/2024,{','.join(map(str, kwh))},{kwh.sum()},"
        for day in (14, 15)
        for way, kwh in (("Consumption", DRAWN), ("Feed in", FED))
    ]
    header = f"Readings in kWh\nCustomer,Postcode,Category,Date,{','.join(labels)},Total,Row quality"
    assert_flows(read("\n".join([header, *rows]), timezone=BRISBANE), np.tile(DRAWN, 2), np.tile(FED, 2))


@pytest.mark.parametrize(
    ("days", "count"), [(("2023-10-01", "2023-10-02"), 46), (("2024-04-07", "2024-04-08"), 50)]
)
def test_a_row_of_numbered_intervals_is_shorter_or_longer_when_the_clock_changes(read, days, count):
    kwh = wobble(count + 48)
    rows = [
        f"{day},{','.join(map(str, values))}"
        for day, values in zip(days, (kwh[:count], kwh[count:]), strict=True)
    ]
    header = f"date,{','.join(map(str, range(1, 51)))}"
    meter = read("\n".join([header, *rows]), timezone="Australia/Sydney", unit="kWh")
    np.testing.assert_allclose(meter.import_kw / 2, kwh)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (
            "TYPE,DATE,START TIME,END TIME,IMPORT (kWh),EXPORT (kWh),COST,NOTES",
            "Electric usage,{start:%F,%R},{last:%R},{drawn},{fed},$0.42",
        ),
        (
            "Account,NMI,RegisterCode,RateTypeDescription,StartDate,Start Year,EndDate,ProfileReadValue,"
            "RegisterReadValue,QualityFlag",
            "70,41,309#E1,Generalusage,{start:%d/%m/%Y %r},2024,{last:%d/%m/%Y %r},{drawn},0,A\n"
            "70,41,309#B1,Solar,{start:%d/%m/%Y %r},2024,{last:%d/%m/%Y %r},{fed},0,A",
        ),
        (
            "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time",
            "1001,7,{drawn},Active Import Interval (kWh),{end:%d-%m-%Y %R}\n"
            "1001,7,{fed},Active Export Interval (kWh),{end:%d-%m-%Y %R}",
        ),
        (
            "From (date);From (time);Until (date);Until (time);Register;Volume;Unit",
            "{start:%d/%m/%Y;%T};{end:%d/%m/%Y;%T};Offtake Night;{drawn};kWh\n"
            "{start:%d/%m/%Y;%T};{end:%d/%m/%Y;%T};Injection Night;{fed};kWh.",
        ),
        (
            "Start,Electricity 1 (Low Tariff),Electricity 2 (Normal Tariff),Electricity 1 Returned,Gas",
            "{start:%F %T},{drawn},0,{fed},0.3",
        ),
    ],
    ids=[
        "a label over both flows",
        "codes and a dead column",
        "direction as a type",
        "two dates",
        "unnamed import",
    ],
)
def test_the_layouts_of_retailers_downloads_are_recognised(read, header, row):
    starts = instants(48, MIDNIGHT.astimezone(ZoneInfo(BRISBANE)))
    rows = [
        row.format(
            start=start, end=start + HALF_HOUR, last=start + timedelta(seconds=1799), drawn=drawn, fed=fed
        )
        for start, drawn, fed in zip(starts, DRAWN, FED, strict=True)
    ]
    assert_flows(read("\n".join([header, *rows]), timezone=BRISBANE, unit="kWh"))


def test_a_series_that_is_not_counted_is_never_passed_over_in_silence(read):
    text = table_text("time,import_kwh,export_kwh,Hot tub kWh,Pool kWh", TIMES, DRAWN, FED, FED, [""] * 48)
    assert read(text).table.notes == (
        "There are no values under 'Pool kWh'.",
        "Not counted: 'Hot tub kWh'. To count a series, put import or export in its name.",
    )


def test_a_tariff_that_lacks_its_first_reading_has_a_gap(read):
    meter = read(table_text("time,Import T1 kWh,Import T2 kWh", TIMES, ["", *DRAWN[1:]], FED))
    assert np.flatnonzero(meter.table.filled[:, 0]).tolist() == [0]
