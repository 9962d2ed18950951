"""What panels would give under a clear sky, for a site that has not measured its own."""

import re
from importlib.resources import files

import numpy as np

from gridfence_edge.planning.program import Floats
from gridfence_edge.planning.settings import Location, PlanningSettings

CLEAR_DAY_SHARE = 0.85
"""Of the irradiance on the panels in kW/m2: what is left after heat, dirt and the inverter."""
AVERAGE_DAY_SHARE = 0.6
"""The same over all weathers, in a temperate climate."""

_STEP_S = 600
_ISO_6709 = re.compile(r"([+-])(\d\d)(\d\d)\d*([+-])(\d\d\d)(\d\d)")


def location_of(settings: PlanningSettings) -> Location | None:
    """The stated location, or else that of the city which names the site's time zone."""
    if settings.location or not settings.timezone:
        return settings.location
    for line in files("tzdata.zoneinfo").joinpath("zone.tab").read_text(encoding="utf-8").splitlines():
        if line.split("\t")[2:3] == [settings.timezone] and (match := _ISO_6709.search(line)):
            latitude, longitude = (
                float(match[n] + "1") * (int(match[n + 1]) + int(match[n + 2]) / 60) for n in (1, 4)
            )
            return Location(latitude=latitude, longitude=longitude)
    return None


def clear_day(settings: PlanningSettings, instants_s: Floats) -> Floats:
    """What a kW of the site's panels gives under a clear sky. With no location, it might be noon."""
    location = location_of(settings)
    return CLEAR_DAY_SHARE * (
        np.ones(instants_s.shape) if location is None else clear_sky(location, instants_s)
    )


def clear_sky(location: Location, instants_s: Floats) -> Floats:
    """Irradiance on the panels in kW/m2, which is also the most that a kW of them can give."""
    import pandas as pd
    import pvlib

    grid_s = np.arange(instants_s.min() // _STEP_S, instants_s.max() // _STEP_S + 2) * _STEP_S
    times = pd.to_datetime(grid_s, unit="s", utc=True)
    sun = pvlib.solarposition.ephemeris(times, location.latitude, location.longitude)
    sky = pvlib.clearsky.simplified_solis(sun["apparent_elevation"])
    equator = 0.0 if location.latitude < 0 else 180.0
    plane = pvlib.irradiance.get_total_irradiance(
        location.tilt,
        equator if location.azimuth is None else location.azimuth,
        sun["apparent_zenith"],
        sun["azimuth"],
        sky["dni"],
        sky["ghi"],
        sky["dhi"],
    )
    return np.asarray(np.interp(instants_s, grid_s, np.nan_to_num(plane["poa_global"].to_numpy()) / 1000))
