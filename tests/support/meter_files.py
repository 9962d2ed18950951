"""Writing meter files whose true contents are known."""

from datetime import UTC, datetime, timedelta

MIDNIGHT = datetime(2024, 3, 13, 14, tzinfo=UTC)
"""The start of 14 March 2024 in Brisbane, and in market time."""
BRISBANE = "Australia/Brisbane"
HALF_HOUR = timedelta(minutes=30)


def wobble(count, seed=1):
    """Readings that neither accumulate nor repeat."""
    return [round(0.1 + (index * 37 + seed * 11) % 23 / 16, 4) for index in range(count)]


def instants(count, start=MIDNIGHT, step=HALF_HOUR):
    return [start + index * step for index in range(count)]


def table_text(header, *columns, separator=","):
    cells = [[cell.isoformat() if isinstance(cell, datetime) else str(cell) for cell in c] for c in columns]
    return "\n".join([header, *map(separator.join, zip(*cells, strict=True))]) + "\n"


def nem12_stream(days, nmi="4102000001", suffix="E1", unit="kWh", quality="A", updated="20240401000000"):
    """`days` holds a list of values for each date, written as 20240314."""
    minutes = 1440 // len(next(iter(days.values())))
    records = [
        f"300,{day},{','.join(map(str, values))},{quality},,,{updated}," for day, values in days.items()
    ]
    return "\n".join([f"200,{nmi},E1B1,1,{suffix},N1,M1,{unit},{minutes},", *records]) + "\n"


def nem12_text(*streams):
    return "".join(["100,NEM12,202404010000,MDP,DNSP\n", *streams, "900\n"])
