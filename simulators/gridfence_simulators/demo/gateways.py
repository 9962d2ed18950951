"""What an installer would leave on each home's gateway."""

import logging
from contextlib import closing
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from gridfence_central.study import Case, Window
from gridfence_edge.devices import open_devices
from gridfence_edge.devices.commissioning import Commissioning
from gridfence_edge.site_file import SiteFile
from gridfence_shared.clock import ManualClock
from gridfence_shared.config import validate
from gridfence_shared.mqtt import MqttSettings
from gridfence_simulators.demo.cadence import Cadence
from gridfence_simulators.demo.street import Equipment, home_spec
from gridfence_simulators.demo.weather import DEMAND_ERROR, SUN_ERROR, forecast_sun_per_kw
from gridfence_simulators.devices import Home

_TARIFF = {"buy": 0.30, "sell": 0.06}
_PLAN_REACH = timedelta(hours=24)
_REPLAN = timedelta(hours=4)
_SETTLED_S = 10.0
_COLUMNS = (
    "timestamp,pv_per_kw,pv_per_kw_low,pv_per_kw_high,demand_kw,demand_kw_low,demand_kw_high,demand_kvar"
)


def site_file(
    site: str, index: int, devices: dict[str, Any], mqtt: MqttSettings, cadence: Cadence, folder: Path
) -> SiteFile:
    """Files go by `index`, since a load's name need not be fit for a path."""
    table = devices | {
        "site": site,
        "state_dir": f"state-{index}",
        "mqtt": mqtt,
        "control": {"cycle_s": cadence.cycle_s, "replan_s": _REPLAN.total_seconds()},
        "telemetry": {"window_s": round(cadence.window_s)},
        "forecast": {"file": _forecast_name(index)},
        "tariff": _TARIFF,
    }
    return validate(table, SiteFile, folder / "site.toml")


def commission(site: SiteFile, equipment: Equipment, start: datetime) -> None:
    """Step the devices of such a home in the sun, so that the gateway starts with a proved reactive range.

    Otherwise each one proves it at its own time, and every report makes central allocate the day again.
    """
    home, clock = Home(home_spec(equipment, self_consumption=False, disobedient=False)), ManualClock(start)
    home.sun = 0.5

    def wait(_: float) -> None:
        home.step(_SETTLED_S)
        clock.advance(_SETTLED_S)

    wait(_SETTLED_S)
    tables = site.meter, site.inverter, site.battery
    with closing(open_devices(*tables, clock, state_dir=site.state_dir, connect=home.connect)) as devices:
        Commissioning(devices, [*site.inverter, *site.battery], wait, settle_s=0).run()


def write_forecasts(case: Case, period: Window, folder: Path) -> None:
    """Each site's own forecast and box, far enough ahead for a plan made at the end of `period`."""
    window = Window(period.start, period.interval, period.count + _PLAN_REACH // period.interval + 2)
    demand_kva = case.sites.total(case.forecast(window, repeat=True).demand_kva)
    sun_per_kw = forecast_sun_per_kw(case, window)
    for index in range(len(case.sites)):
        lines = [_COLUMNS]
        for start, sun, kva in zip(window.starts, sun_per_kw[:, index], demand_kva[:, index], strict=True):
            values = (*_band(sun, SUN_ERROR), *_band(kva.real, DEMAND_ERROR), kva.imag)
            lines.append(",".join([start.isoformat(), *(f"{value:.4f}" for value in values)]))
        (folder / _forecast_name(index)).write_text("\n".join(lines), encoding="utf-8")


def quieten(*packages: str) -> None:
    """Dozens of gateways would bury the progress bar. GRIDFENCE_LOG=debug brings their logs back."""
    for logger in map(logging.getLogger, packages):
        if not logger.isEnabledFor(logging.DEBUG):
            logger.setLevel(logging.ERROR)


def _band(value: float, share: float) -> tuple[float, float, float]:
    return value, value - share * abs(value), value + share * abs(value)


def _forecast_name(index: int) -> str:
    return f"forecast-{index}.csv"
