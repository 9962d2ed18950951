"""What a run leaves behind: a verdict, JUnit XML, and each scenario's trace."""

import csv
import json
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from gridfence_edge.control.limit import export_kw_at
from gridfence_shared.files import atomic_write, write_text
from gridfence_shared.text import printable, spreadsheet_cell
from gridfence_simulators.hil.judge import Sample, Verdict

_COLUMNS = ("p_kw", "q_kvar", "pv_kw", "sun_kw", "battery_kw", "load_kw")


def summary(verdicts: Sequence[Verdict]) -> dict[str, Any]:
    scenarios = [
        {
            "name": verdict.name,
            "title": verdict.title,
            "pass": verdict.passed,
            "real_time": verdict.real_time,
            "longest_excursion_s": round(verdict.longest_excursion_s, 3),
            "checks": [{"name": c.name, "pass": c.passed, "detail": c.detail} for c in verdict.checks],
        }
        for verdict in verdicts
    ]
    return {"format": 1, "pass": all(verdict.passed for verdict in verdicts), "scenarios": scenarios}


def write_verdicts(verdicts: Sequence[Verdict], folder: Path) -> None:
    write_text(folder / "verdict.json", json.dumps(summary(verdicts), indent=2) + "\n")
    write_text(folder / "junit.xml", _junit(verdicts))


def limit_kw(sample: Sample) -> float:
    return export_kw_at(sample.allowance.polygon, sample.truth.q_kvar)


def firm_kw(sample: Sample) -> float:
    """The limit without any lease."""
    return export_kw_at(sample.allowance.firm or sample.allowance.polygon, sample.truth.q_kvar)


def state_spans(samples: Sequence[Sample]) -> dict[str, list[tuple[float, float]]]:
    """For each state that was seen, the start and length of each stretch of it."""
    spans: dict[str, list[tuple[float, float]]] = {}
    start_s = 0.0
    for states, run in groupby(samples, lambda sample: sample.states):
        end_s = list(run)[-1].t_s
        for state in sorted(states):
            spans.setdefault(str(state), []).append((start_s, end_s - start_s))
        start_s = end_s
    return spans


def _junit(verdicts: Sequence[Verdict]) -> str:
    suites = ElementTree.Element("testsuites", name="gridfence hil")
    for verdict in verdicts:
        name, failures = printable(verdict.name), sum(not check.passed for check in verdict.checks)
        counts = {"tests": str(len(verdict.checks)), "failures": str(failures), "errors": "0"}
        suite = ElementTree.SubElement(
            suites, "testsuite", counts, name=name, time=f"{verdict.samples[-1].t_s:.1f}"
        )
        for check in verdict.checks:
            case = ElementTree.SubElement(suite, "testcase", classname=f"hil.{name}", name=check.name)
            if not check.passed:
                ElementTree.SubElement(case, "failure", message=printable(check.detail))
    ElementTree.indent(suites)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{ElementTree.tostring(suites, encoding="unicode")}\n'


def write_trace(verdict: Verdict, folder: Path) -> None:
    with atomic_write(folder / f"{verdict.name}.csv") as file:
        writer = csv.writer(file)
        writer.writerow(("t_s", "limit_kw", *_COLUMNS, "excess_kva", "states", "firm_kw", "v_volts"))
        for sample in verdict.samples:
            values = (
                sample.t_s,
                limit_kw(sample),
                *(getattr(sample.truth, c) for c in _COLUMNS),
                sample.excess_kva,
            )
            states = spreadsheet_cell(" ".join(sorted(sample.states)))
            writer.writerow(
                (*map(_cell, values), states, _cell(firm_kw(sample)), _cell(sample.truth.v_volts))
            )


def _cell(value: float | None) -> float | str:
    return "" if value is None else round(value, 3) + 0.0
