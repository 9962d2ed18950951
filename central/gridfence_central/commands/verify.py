"""`gridfence verify`"""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridfence_shared.cli import EXIT_CHECK_FAILED, JsonFlag, Overrides, print_json
from gridfence_shared.text import counted

if TYPE_CHECKING:
    from gridfence_central.allocation import Verdict

_BREACHES_SHOWN = 10
_BREACHES_IN_JSON = 1000


def verify(
    study: Annotated[Path, typer.Argument(help="The study file: the feeder, its limits and its demand.")],
    envelopes: Annotated[Path, typer.Argument(help="Schedules, one a line, from any source.")],
    intervals: Annotated[
        int | None, typer.Option(min=1, help="Search only this many intervals, evenly spread.")
    ] = None,
    overrides: Overrides = None,
    as_json: JsonFlag = False,
) -> None:
    """Search in AC for the worst that sites can do within their envelopes. Exits 1 if that is unsafe."""
    from gridfence_central import allocation
    from gridfence_central.allocation.progress import progress_bar
    from gridfence_central.study import load_case, load_study
    from gridfence_shared.envelope_file import read_schedules

    settings, schedules = load_study(study, overrides), read_schedules(envelopes)
    case = load_case(settings)
    with progress_bar("Searching") as report:
        verdict = allocation.verify(case, schedules, intervals, progress=report)
    if as_json:
        print_json(_as_json(verdict))
    else:
        print("\n".join(_lines(verdict)))
    if not verdict.passed:
        raise typer.Exit(EXIT_CHECK_FAILED)


def _as_json(verdict: "Verdict") -> dict[str, object]:
    def rounded(value: float | None, decimals: int = 5) -> float | None:
        return None if value is None else round(value, decimals)

    return {
        "pass": verdict.passed,
        "v_max_pu": rounded(verdict.v_max_pu),
        "v_min_pu": rounded(verdict.v_min_pu),
        "v_max_volts": rounded(verdict.v_max_volts, 1),
        "v_min_volts": rounded(verdict.v_min_volts, 1),
        "loading": rounded(verdict.loading),
        "intervals": verdict.intervals,
        "overloaded_intervals": verdict.overloaded_intervals,
        "breach_count": len(verdict.breaches),
        "breaches": [
            {
                "start": each.start.isoformat(),
                "what": each.what,
                "value": rounded(each.value),
                "volts": rounded(each.volts, 1),
            }
            for each in verdict.breaches[:_BREACHES_IN_JSON]
        ],
    }


def _level(pu: float | None, volts: float | None) -> str:
    return f"{pu:.4f} pu" + (f" ({volts:.1f} V)" if volts else "")


def _lines(verdict: "Verdict") -> Iterator[str]:
    searched, count = f"the search of {counted(verdict.intervals, 'interval')}", len(verdict.breaches)
    if verdict.passed:
        yield f"PASS: {searched} found no breach."
    else:
        yield f"FAIL: {searched} found {count} {'breach' if count == 1 else 'breaches'}."
    if verdict.loading is not None:
        low, high = (
            _level(verdict.v_min_pu, verdict.v_min_volts),
            _level(verdict.v_max_pu, verdict.v_max_volts),
        )
        yield f"Worst case: {low} to {high}, loading {verdict.loading:.1%}."
    if verdict.overloaded_intervals:
        yield f"Demand alone breaks a limit in {verdict.overloaded_intervals} intervals."
    for each in verdict.breaches[:_BREACHES_SHOWN]:
        value = "" if each.value is None else f": {_level(each.value, each.volts)}"
        yield f"  {each.start:%Y-%m-%d %H:%M} UTC  {each.what}{value}"
    if len(verdict.breaches) > _BREACHES_SHOWN:
        yield f"  and {len(verdict.breaches) - _BREACHES_SHOWN} more"
