"""Which meter identifier belongs to which site. Operators' systems know a connection by its NMI."""

import csv
import re
from pathlib import Path

from gridfence_shared.errors import InputError
from gridfence_shared.meters.cells import tidy
from gridfence_shared.text import read_text

_LIMIT_BYTES = 200_000_000
_HEADINGS = {
    "site": re.compile(r"(site|load)([ _-]?(name|id))?"),
    "nmi": re.compile(r"nmi|ean|mpan|icp|meter([ _-]?(id|number))?"),
}
_MEND = "Give a CSV file with the columns site and nmi."


def nmi_key(nmi: str) -> str:
    """An identifier in one letter case, and without the check digit that may follow an NMI."""
    nmi = nmi.strip().upper()
    return nmi[:10] if len(nmi) == 11 and nmi.isascii() and nmi[10] == _check_digit(nmi[:10]) else nmi


def read_nmis(path: Path) -> dict[str, str]:
    """The `nmi_key` of each site in the file, by the site's name in lower case."""
    nmis: dict[str, str] = {}
    owners: dict[str, str] = {}
    for line, site, nmi in _rows(path):
        place = f"{path}, line {line}"
        if re.fullmatch(r"\d[.,]\d+E\+\d+", nmi, re.IGNORECASE):
            raise InputError(
                place, f"a spreadsheet has rounded the NMI to {nmi}", "Format that column as text."
            )
        if not site:
            raise InputError(place, f"NMI {nmi!r} has no site", "Name one, or remove the row.")
        key = nmi_key(nmi)
        if nmis.setdefault(site.lower(), key) != key:
            raise InputError(place, f"site {site!r} already has another NMI", "Keep one of the rows.")
        if owners.setdefault(key, site.lower()) != site.lower():
            raise InputError(
                place, f"NMI {nmi!r} already belongs to {owners[key]!r}", "Keep one of the rows."
            )
    if not nmis:
        raise InputError(path, "no site has an NMI", _MEND)
    return nmis


def _rows(path: Path) -> list[tuple[int, str, str]]:
    """The line, site and NMI of each row that has an NMI."""
    lines = read_text(path, _LIMIT_BYTES).split("\n")
    for number, line in enumerate(lines[:50], start=1):
        for separator in ",;\t|":
            names = [cell.lower() for cell in _cells(line, separator)]
            found = [[at for at, name in enumerate(names) if h.fullmatch(name)] for h in _HEADINGS.values()]
            if all(found):
                site, nmi = found[0][0], names.index("nmi") if "nmi" in names else found[1][0]
                rows = enumerate(
                    ([*_cells(row, separator), *[""] * len(names)] for row in lines[number:]), number + 1
                )
                return [
                    (at, row[site], row[nmi])
                    for at, row in rows
                    if row[nmi] and row[nmi].lower() != names[nmi]
                ]
    raise InputError(path, "no header names the columns", _MEND)


def _cells(line: str, separator: str) -> list[str]:
    cells = next(csv.reader([line[:10_000]], delimiter=separator, skipinitialspace=True), [])
    return [tidy(cell) for cell in cells]


def _check_digit(nmi: str) -> str:
    """Luhn's sum over the characters' ASCII codes."""
    codes = (ord(letter) * (1 if place % 2 else 2) for place, letter in enumerate(reversed(nmi)))
    return str(-sum(int(digit) for code in codes for digit in str(code)) % 10)
