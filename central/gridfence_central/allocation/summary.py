"""Running totals over the parts of an allocation."""

from collections import Counter
from typing import Any

import numpy as np

from gridfence_central.allocation.result import Allocation


class Summary:
    def __init__(self, site_count: int) -> None:
        self.intervals = self.flagged = self.certified = 0
        self._hours = self._unity_kwh = 0.0
        self._export_kwh, self._import_kwh = np.zeros(site_count), np.zeros(site_count)
        self._extremes: list[float] = [np.nan] * 3
        self._binding: Counter[str] = Counter()
        self._flags: dict[str, str] = {}

    def add(self, part: Allocation) -> None:
        self.intervals += part.window.count
        self._hours += part.window.count * part.window.hours
        self._export_kwh += part.export_kw.sum(axis=0) * part.window.hours
        self._unity_kwh += float(part.unity_export_kw.sum()) * part.window.hours
        self._import_kwh += part.import_kw.sum(axis=0) * part.window.hours
        for start, interval in zip(part.window.starts, part.intervals, strict=True):
            found = interval.certificate
            self.flagged += bool(found.flags)
            self.certified += found.certified
            self._binding.update(interval.binding)
            seen = np.array([found.v_max_pu, found.v_min_pu, found.loading], float) * (1, -1, 1)
            self._extremes = np.fmax(self._extremes, seen).tolist()
            for flag in found.flags:
                self._flags.setdefault(
                    flag.partition(":")[0], f"{flag} (first at {start:%Y-%m-%d %H:%M} UTC)"
                )

    def as_json(self) -> dict[str, Any]:
        v_max_pu, v_min_pu, loading = (
            None if np.isnan(each) else round(abs(each), 5) for each in self._extremes
        )
        return {
            "sites": len(self._export_kwh),
            "intervals": self.intervals,
            "export_kwh": round(float(self._export_kwh.sum()), 1),
            "unity_export_kwh": round(self._unity_kwh, 1),
            "import_kwh": round(float(self._import_kwh.sum()), 1),
            "least_site_export_kw": round(float(self._export_kwh.min()) / self._hours, 3),
            "certified_intervals": self.certified,
            "flagged_intervals": self.flagged,
            "v_max_pu": v_max_pu,
            "v_min_pu": v_min_pu,
            "loading": loading,
            "binding": dict(self._binding.most_common(5)),
            "flags": list(self._flags.values()),
        }
