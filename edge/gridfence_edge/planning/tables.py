"""Results as rows, for the terminal and for reports."""

from collections.abc import Sequence
from datetime import tzinfo

from rich import box
from rich.console import Console
from rich.table import Table

from gridfence_edge.planning.appraisal import Appraisal
from gridfence_edge.policy import Plan, PlanInterval

PLAN_HEADINGS = (
    "Buy",
    "Sell",
    "Sun kW",
    "Use kW",
    "Curtail kW",
    "Battery kW",
    "Stored kWh",
    "Export kW",
    "Q kvar",
)


def plan_rows(plan: Plan) -> list[tuple[PlanInterval, tuple[float, ...]]]:
    """Each interval, with its values under `PLAN_HEADINGS` if the forecast comes true."""

    def values(each: PlanInterval) -> tuple[float, ...]:
        action, sun_kw = each.policy.at(0.0, 0.0), each.forecast.pv_per_kw * plan.pv_kw
        devices = (action.curtail_kw, action.battery_kw, each.stored_kwh)
        return (each.buy, each.sell, sun_kw, each.forecast.demand_kw, *devices, each.p_kw, each.q_kvar)

    return [(each, values(each)) for each in plan.intervals]


def sizing_rows(appraisal: Appraisal) -> list[tuple[str, float, float, int]]:
    """A label, the value before and after buying, and its decimals. The last row is the whole annual cost."""
    before, after = appraisal.before, appraisal.after
    sizes = zip(("PV, kW", "Battery, kW", "Battery, kWh"), appraisal.existing, appraisal.sizes, strict=True)
    yearly = {
        "Import, kWh": "import_kwh",
        "Export, kWh": "export_kwh",
        "Solar available, kWh": "solar_kwh",
        "Lost to the envelope, kWh": "lost_to_envelope_kwh",
        "Demand beyond the envelope, kVAh": "beyond_envelope_kvah",
        "Bill": "bill",
        "Battery wear": "wear",
    }
    return [
        *((label, old, new, 1) for label, old, new in sizes),
        *((label, getattr(before, name), getattr(after, name), 0) for label, name in yearly.items()),
        ("Investment, annualised", 0.0, appraisal.annual_investment, 0),
        ("Annual cost", before.bill + before.wear, appraisal.annual_cost, 0),
    ]


def print_plan(plan: Plan, zone: tzinfo) -> None:
    table = _table("Start", [heading.replace(" ", "\n") for heading in PLAN_HEADINGS])
    for each, values in plan_rows(plan):
        start = f"{each.start.astimezone(zone):%a %H:%M}{'*' * each.softened}"
        table.add_row(start, *(f"{value:z.2f}" for value in values))
    begins = plan.intervals[0].start.astimezone(zone)
    title = f"{plan.site}, from {begins:%Y-%m-%d %H:%M %Z}, if the forecast comes true"
    marked = ["* A limit gives way."] if any(each.softened for each in plan.intervals) else []
    _print(title, table, [f"Expected cost: {plan.expected_cost:z,.2f}", *marked, *plan.notes])


def print_appraisal(appraisal: Appraisal) -> None:
    table = _table("A year", ("Before", "After"))
    for label, before, after, decimals in sizing_rows(appraisal):
        table.add_row(label, f"{before:z,.{decimals}f}", f"{after:z,.{decimals}f}")
    years = appraisal.payback_years
    verdict = f"It costs {appraisal.investment:,.0f}, and " + (
        f"pays back in {years:.1f} years." if years else "has no payback."
    )
    bought = appraisal.sizes != appraisal.existing
    _print(appraisal.site, table, [verdict if bought else "Nothing more is worth buying.", *appraisal.notes])


def _table(first: str, headings: Sequence[str]) -> Table:
    table = Table(first, box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0), pad_edge=False)
    for heading in headings:
        table.add_column(heading, justify="right")
    return table


def _print(title: str, table: Table, lines: Sequence[str]) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    for part in (title, table, *lines):
        console.print(part)
