"""How long meter files take to read, and how soon one that is too large is refused."""

import gzip
import resource
import time
import zipfile
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime, timedelta
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from gridfence_shared.errors import InputError
from gridfence_shared.meters import read_meters, read_table

START = datetime(2015, 1, 1, tzinfo=UTC)
DAYS = 3653
RANDOM = np.random.default_rng(1)


def stamps(days: int, minutes: int) -> Iterable[datetime]:
    return (START + timedelta(minutes=offset) for offset in range(0, days * 1440, minutes))


def readings(count: int) -> str:
    return ",".join(map(str, RANDOM.random(count).round(3).tolist()))


def write_homes(path: Path) -> None:
    with gzip.open(path, "wt") as file:
        file.write(f"timestamp,{','.join(f'home{number}' for number in range(60))}\n")
        file.writelines(f"{stamp.isoformat()},{readings(60)}\n" for stamp in stamps(365, 30))


def write_table(path: Path) -> None:
    with path.open("w") as file:
        file.write("Time (UTC),Import (kWh),Export (kWh)\n")
        file.writelines(f"{stamp:%d/%m/%Y %H:%M},{readings(2)}\n" for stamp in stamps(DAYS, 5))


def write_nem12(path: Path) -> None:
    with path.open("w") as file:
        for suffix in ("E1", "B1"):
            file.write(f"200,4102000001,E1B1,1,{suffix},N1,M1,kWh,5,\n")
            file.writelines(f"300,{day:%Y%m%d},{readings(288)},A,,,,\n" for day in stamps(DAYS, 1440))


def write_zip_bomb(path: Path) -> None:
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("a.csv", "w") as file,
    ):
        file.writelines(b"0" * 1_000_000 for _ in range(1000))


def write_gzip_bomb(path: Path) -> None:
    path.write_bytes(gzip.compress(b"0" * 10_000_000) * 1000)


def measure(reader: Callable[[Path], object], path: Path) -> tuple[str, float, float]:
    """The outcome, the CPU seconds and the process's peak megabytes."""
    outcome, before_s = "read", time.process_time()
    try:
        reader(path)
    except InputError:
        outcome = "refused"
    return outcome, time.process_time() - before_s, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    cases: dict[str, tuple[Callable[[Path], None], Callable[[Path], object]]] = {
        "A year of 60 homes, gzipped": (write_homes, read_table),
        "Ten years of five minutes, CSV": (write_table, read_meters),
        "Ten years of five minutes, NEM12": (write_nem12, read_meters),
        "A zip of 1 GB": (write_zip_bomb, read_meters),
        "A gzip of 10 GB": (write_gzip_bomb, read_meters),
    }
    print("| File | On disk, MB | Outcome | CPU, s | Peak memory, MB |\n|---|--:|---|--:|--:|")
    for name, (write, reader) in cases.items():
        with TemporaryDirectory() as folder, ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            write(path := Path(folder) / "readings")
            outcome, cpu_s, peak_mb = fresh.submit(measure, reader, path).result()
            print(f"| {name} | {path.stat().st_size / 1e6:.1f} | {outcome} | {cpu_s:.2f} | {peak_mb:.0f} |")


if __name__ == "__main__":
    main()
