"""What a SunSpec device measures and is rated for, decided point by point."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

from gridfence_edge.devices import sunspec_controls
from gridfence_edge.devices.device_map import DeviceMap, Identity, Measurements, Ratings
from gridfence_edge.devices.registers import Register
from gridfence_edge.devices.sunspec_controls import KILO, PERCENT
from gridfence_edge.devices.sunspec_points import Points
from gridfence_shared.sunspec import BASE_ADDRESSES, discover

METER_MODELS = (201, 202, 203, 204, 211, 212, 213, 214)
_AC_MODELS = (701, 113, 112, 111, 103, 102, 101)
_OTHER_MODELS = (1, 120, 121, 122, 123, 124, 160, 702, 704, 713, 802)

Models = Mapping[int, Points]


def read_sunspec_map(
    read: Callable[[int, int], Sequence[int] | None], base: int | None, max_words: int, rated_kw: float | None
) -> DeviceMap | None:
    """None for a device that is not SunSpec. `rated_kw` stands in where the device states no rating."""
    bases = BASE_ADDRESSES if base is None else (base,)
    chain = discover(read, bases)
    if chain is None:
        return None
    models: defaultdict[int, Points] = defaultdict(Points.absent)
    meters = []
    for model in chain:
        if model.id in METER_MODELS:
            meters.append(_meter(Points.read(model, read, max_words)))
        elif model.id in _AC_MODELS + _OTHER_MODELS and model.id not in models:  # Later ones are sub-devices.
            models[model.id] = Points.read(model, read, max_words)
    identity = Identity(*(models[1].text(name) for name in ("Mn", "Md", "Vr", "SN")))
    maker = identity.manufacturer.lower()
    ratings = _ratings(models, rated_kw)
    converter = _converter(models)
    has_battery = bool(models[124].value("WChaMax") or (converter and "soc" in converter.registers))
    ac_power = sunspec_controls.ac_power(models, ratings)
    return DeviceMap(
        identity,
        models=tuple(model.id for model in chain),
        meters=tuple(meter for meter in meters if "p_kw" in meter.registers),
        meter_positive="export" if maker.startswith("solaredge") else "import",
        converter=converter,
        ratings=ratings,
        has_battery=has_battery,
        # With no battery to draw on, a power setpoint is as good as a limit.
        limit=sunspec_controls.limit(models, ratings) or (None if has_battery else ac_power),
        reactive=sunspec_controls.reactive(models, ratings),
        battery_power=sunspec_controls.battery_power(models),
        ac_power=ac_power,
        write_function=6 if maker.startswith("kostal") else None,
        enable="toggle" if maker.startswith("fronius") else "once",
    )


def _present(registers: Mapping[str, Register | None]) -> dict[str, Register]:
    return {name: register for name, register in registers.items() if register}


def _meter(points: Points) -> Measurements:
    phases = min(points.model.id % 10, 3)
    registers = {
        "p_kw": points.live("W", KILO),
        "q_kvar": points.live("VAR", KILO),
        "hz": points.live("Hz"),
        "v_volts": points.live("PhV"),
    }
    for number, phase in enumerate("ABC"[:phases], 1):
        registers[f"p{number}_kw"] = points.live(f"Wph{phase}", KILO)
        registers[f"v{number}_volts"] = points.live(f"PhVph{phase}")
    return Measurements(_present(registers), phases, points.guards())


def _converter(models: Models) -> Measurements | None:
    storage = _storage(models)
    listed = [models[model_id] for model_id in _AC_MODELS if models[model_id].live("W")]
    if not listed:
        return Measurements(storage) if storage else None
    points = next((points for points in listed if points.value("W") is not None), listed[0])
    if points.model.id == 701:
        phases = min(int(points.value("ACType") or 0) + 1, 3)
        registers = {"q_kvar": points.live("Var", KILO), "v_volts": points.live("LNV")}
        registers |= {"asleep": points.flag("InvSt", 0, 1, 7), "faulted": points.flag("InvSt", 6)}
    else:
        phases = points.model.id % 10
        registers = {"q_kvar": points.live("VAr", KILO), "v_volts": points.live("PhVphA")}
        registers |= {"asleep": points.flag("St", 1, 2, 8), "faulted": points.flag("St", 7)}
    return Measurements(
        _present({"p_kw": points.live("W", KILO), **registers}) | storage, phases, points.guards()
    )


def _storage(models: Models) -> dict[str, Register]:
    registers: dict[str, Register | None] = {}
    for model_id, name in ((713, "SoC"), (802, "SoC"), (124, "ChaState")):
        if (points := models[model_id]).value(name) is not None:
            registers = {"soc": points.live(name, PERCENT)}
            registers |= {"full": points.flag("ChaSt", 5), "empty": points.flag("ChaSt", 2)}
            break
    if models[802].value("W") is not None:
        registers["battery_kw"] = models[802].live("W", KILO)
    for module in models[160].modules:
        label = models[160].text(f"{module}IDStr").lower()
        if label.startswith(("stcha", "stdischa")):
            name = "charge_kw" if label.startswith("stcha") else "discharge_kw"
            registers[name] = models[160].live(f"{module}DCW", KILO)
    return _present(registers)


def _ratings(models: Models, rated_kw: float | None) -> Ratings:
    def first(*sources: tuple[int, str], scale: float = KILO) -> float | None:
        return next(
            (abs(v) for model_id, name in sources if (v := models[model_id].value(name, scale))), None
        )

    # Settings come before nameplates: they are what an installer lowers, and what percentages refer to.
    return Ratings(
        rated_kw=first((702, "WMax"), (121, "WMax"), (702, "WMaxRtg"), (120, "WRtg")) or rated_kw,
        rated_kva=first((702, "VAMax"), (121, "VAMax"), (702, "VAMaxRtg"), (120, "VARtg")),
        inject_kvar=first((702, "VarMaxInj"), (121, "VArMaxQ1"), (702, "VarMaxInjRtg"), (120, "VArRtgQ1")),
        absorb_kvar=first((702, "VarMaxAbs"), (121, "VArMaxQ4"), (702, "VarMaxAbsRtg"), (120, "VArRtgQ4")),
        charge_kw=first(
            (702, "WChaRteMax"),
            (124, "WChaMax"),
            (702, "WChaRteMaxRtg"),
            (120, "MaxChaRte"),
            (802, "WChaRteMax"),
        ),
        discharge_kw=first(
            (702, "WDisChaRteMax"),
            (702, "WDisChaRteMaxRtg"),
            (120, "MaxDisChaRte"),
            (802, "WDisChaRteMax"),
            (124, "WChaMax"),
        ),
        capacity_kwh=first((713, "WHRtg"), (802, "WHRtg"), (120, "WHRtg")),
        min_soc=first((124, "MinRsvPct"), (802, "SoCRsvMin"), (802, "SoCMin"), scale=PERCENT),
    )
