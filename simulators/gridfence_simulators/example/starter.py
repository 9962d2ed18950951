"""Writing the example into a folder."""

from importlib.resources import files
from pathlib import Path

from gridfence_shared.errors import InputError
from gridfence_shared.files import write_text
from gridfence_simulators.example.profiles import demand_table, solar_table
from gridfence_simulators.example.street import HOMES, feeder_script


def write_example(folder: Path) -> Path:
    """Write every starter file, and return the study's path. A file that differs is never overwritten."""
    contents = {
        "feeder.dss": feeder_script(),
        "demand.csv": demand_table(HOMES),
        "solar.csv": solar_table(HOMES),
    }
    for starter in files("gridfence_simulators.example").joinpath("files").iterdir():
        contents[starter.name] = starter.read_text(encoding="utf-8")
    changed = [name for name, text in sorted(contents.items()) if _differs(folder / name, text)]
    if changed:
        raise InputError(folder, f"this would overwrite {', '.join(changed)}", "Name a new or empty folder.")
    for name, text in contents.items():
        write_text(folder / name, text)
    return folder / "study.toml"


def _differs(path: Path, text: str) -> bool:
    return path.exists() and path.read_bytes() != text.encode()
