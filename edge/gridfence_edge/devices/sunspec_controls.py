"""The commands that a SunSpec device takes. Model 704 comes first, since it can revert to a safe value."""

from collections.abc import Mapping
from dataclasses import replace

from gridfence_edge.devices.device_map import Control, Ratings
from gridfence_edge.devices.sunspec_points import Points

KILO = 0.001
PERCENT = 0.01


def limit(models: Mapping[int, Points], ratings: Ratings) -> Control | None:
    points = models[704]
    if control := _control(points, "WMaxLimPct", PERCENT, ratings.rated_kw, "WMaxLimPct"):
        return replace(control, fallback=points.setting("WMaxLimPctRvrt", PERCENT))
    points = models[123]
    if control := _control(points, "WMaxLimPct", PERCENT, ratings.rated_kw, "WMaxLimPct_"):
        # A start window or a ramp time left by an earlier controller would delay every command.
        setup = points.settings(WMaxLimPct_WinTms=0, WMaxLimPct_RmpTms=0)
        return replace(control, enable=points.setting("WMaxLim_Ena"), setup=setup)
    return None


def reactive(models: Mapping[int, Points], ratings: Ratings) -> Control | None:
    return _reactive_704(models[704], ratings) or _reactive_123(models[123], models[122], ratings)


def _reactive_704(points: Points, ratings: Ratings) -> Control | None:
    of_var_max = points.value("VarSetMod") == 1 or not ratings.rated_kw
    if control := _control(points, "VarSet", KILO, 1.0, "VarSet"):
        mode = 4
    elif of_var_max and ratings.inject_kvar:
        control, mode = _share_of_var_max(points, "VarSetPct", ratings, "VarSet"), 1
    elif ratings.rated_kw:
        control, mode = _control(points, "VarSetPct", PERCENT, ratings.rated_kw, "VarSet"), 0
    if control is None:
        return None
    borrowed = points.settings(PFWInjEna=0, PFWAbsEna=0)
    return replace(control, setup=points.settings(VarSetMod=mode, VarSetPri=1), borrowed=borrowed)


def _reactive_123(points: Points, status: Points, ratings: Ratings) -> Control | None:
    available = _control(points, "VArAvalPct", PERCENT, 1.0, "VArPct_")
    by_mode = {
        1: _control(points, "VArWMaxPct", PERCENT, ratings.rated_kw, "VArPct_"),
        2: _share_of_var_max(points, "VArMaxPct", ratings, "VArPct_"),
        3: replace(available, live_base=status.live("VArAval", KILO))
        if available and status.value("VArAval") is not None
        else None,
    }
    for mode, control in by_mode.items():
        if control and control.base:
            setup = points.settings(VArPct_WinTms=0, VArPct_RmpTms=0, VArPct_Mod=mode)
            return replace(control, setup=setup, borrowed=points.settings(OutPFSet_Ena=0))
    return None


def ac_power(models: Mapping[int, Points], ratings: Ratings) -> Control | None:
    points = models[704]
    if control := _control(points, "WSet", KILO, 1.0, "WSet"):
        return replace(control, setup=points.settings(WSetMod=1))
    base_kw = ratings.rated_kw or ratings.discharge_kw
    if base_kw and (control := _control(points, "WSetPct", PERCENT, base_kw, "WSet")):
        return replace(control, setup=points.settings(WSetMod=0))
    return None


def battery_power(models: Mapping[int, Points]) -> Control | None:
    """Model 124 holds power between two signed ceilings. Making them meet gives a setpoint."""
    points = models[124]
    base_kw = points.value("WChaMax", KILO)
    control = _control(points, "OutWRte", PERCENT, base_kw, "InOutWRte_")
    mirror = points.setting("InWRte", PERCENT)
    if not (base_kw and control and mirror):
        return None
    return replace(
        control,
        mirror=mirror,
        enable=points.setting("StorCtl_Mod"),
        on=0b11,
        setup=points.settings(InOutWRte_WinTms=0, InOutWRte_RmpTms=0),
        grid_charging=points.setting("ChaGriSet"),
    )


def _share_of_var_max(points: Points, name: str, ratings: Ratings, prefix: str) -> Control | None:
    control = _control(points, name, PERCENT, ratings.inject_kvar, prefix)
    return control and replace(control, negative_base=ratings.absorb_kvar)


def _control(points: Points, name: str, scale: float, base: float | None, prefix: str) -> Control | None:
    """The control whose setpoint is `name`, and whose flags and timer have names that start with `prefix`."""
    if (setpoint := points.setting(name, scale)) is None:
        return None
    return Control(
        f"model {points.model.id}",
        setpoint,
        base,
        enable=points.setting(f"{prefix}Ena"),
        timer=points.setting(f"{prefix}RvrtTms"),
        fallback_enable=points.setting(f"{prefix}EnaRvrt"),
        guards=points.guards(name),
    )
