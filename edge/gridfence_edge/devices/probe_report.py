"""What a probe found, as JSON, as text, and as a site file to start from."""

import json
from dataclasses import asdict

from gridfence_edge.devices.device_map import Control, DeviceMap
from gridfence_edge.devices.interface import BatteryReading, InverterReading, MeterReading
from gridfence_edge.devices.probe import Findings

_ON_SILENCE = {
    "fallback": "it reverts to the safe limit that it was given",
    "hold": "it keeps its last command",
    "release": "it drops the command",
    "unknown": "unknown, as it shows no reversion timer",
}


def as_json(findings: Findings) -> dict[str, object]:
    device = findings.device
    meters = [
        meter and {k: v for k, v in asdict(meter).items() if k != "fingerprint"} for meter in findings.meters
    ]
    return {
        **asdict(device.identity),
        "models": list(device.models),
        "p_kw": None if findings.p_kw is None else round(findings.p_kw, 6),
        "meters": meters,
        "inverter": findings.inverter and _reading_as_json(findings.inverter),
        "battery": findings.battery and _reading_as_json(findings.battery),
        "notes": findings.notes,
        "site_file": site_file(findings),
    }


def _reading_as_json(reading: InverterReading | BatteryReading) -> dict[str, object]:
    of_commands = ("abilities", "limit_kw", "obedient", "q_obedient")
    return {key: value for key, value in asdict(reading).items() if key not in of_commands} | asdict(
        reading.abilities
    )


def as_text(findings: Findings) -> str:
    """The findings as comments above the site file, so that the whole can be saved as one."""
    device = findings.device
    lines = [f"{device.identity}, at {findings.settings.address}"]
    lines += [f"SunSpec models: {', '.join(map(str, device.models))}"] if device.models else []
    for meter in filter(None, findings.meters):
        phases = (
            ", ".join(f"{kw:.3f}" for kw in meter.phases_kw) if len(meter.phases_kw) > 1 else "not measured"
        )
        lines += ["", "Meter, in its own sign"]
        lines += _rows({"Now": _power(meter), "By phase": phases, "Voltage": _figure(meter.v_volts, "V", 1)})
    if findings.inverter:
        lines += ["", "Inverter", *_rows(_inverter_rows(findings.inverter, device))]
    if findings.battery:
        lines += ["", "Battery", *_rows(_battery_rows(findings.battery, device))]
    lines += ["", *findings.notes] if findings.notes else []
    return "".join(f"# {line}".rstrip() + "\n" for line in lines) + "\n" + site_file(findings)


def _inverter_rows(reading: InverterReading, device: DeviceMap) -> dict[str, str]:
    abilities = reading.abilities
    rating = f"{abilities.rated_kw:g} kW, {abilities.rated_kva:g} kVA, {abilities.phases}-phase"
    return {
        "Now": "asleep" if reading.asleep else _power(reading),
        "Rating": rating if device.ratings.rated_kw else "not stated",
        "Power limit": _through(device.limit, f"in steps of {1000 * abilities.step_kw:.3g} W"),
        "Installer's limit": f"{abilities.ceiling_kw:g} kW"
        if abilities.ceiling_kw < abilities.rated_kw
        else "none",
        "Reactive power": _reactive(reading, device),
        "If the gateway dies": _ON_SILENCE[abilities.on_silence],
    }


def _battery_rows(reading: BatteryReading, device: DeviceMap) -> dict[str, str]:
    abilities = reading.abilities
    return {
        "Now": _power(reading) + ("" if reading.soc is None else f", {reading.soc:.0%} charged"),
        "Rating": f"{abilities.max_charge_kw:g} kW in, {abilities.max_discharge_kw:g} kW out",
        "Capacity": _figure(abilities.capacity_kwh, "kWh", 1),
        "Power setpoint": "yes" if abilities.can_command else "no",
        "Reactive power": _reactive(reading, device),
        "If the gateway dies": _ON_SILENCE[abilities.on_silence],
    }


def _reactive(reading: InverterReading | BatteryReading, device: DeviceMap) -> str:
    inject_kvar, absorb_kvar = reading.abilities.max_inject_kvar, reading.abilities.max_absorb_kvar
    return _through(
        device.reactive if inject_kvar else None, f"from {-absorb_kvar:g} to {inject_kvar:g} kvar"
    )


def _through(control: Control | None, detail: str) -> str:
    return f"through {control.source}, {detail}" if control else "no"


def _power(reading: MeterReading | InverterReading | BatteryReading) -> str:
    return f"{reading.p_kw:.3f} kW" + ("" if reading.q_kvar is None else f", {reading.q_kvar:.3f} kvar")


def _figure(value: float | None, unit: str, places: int) -> str:
    return "not stated" if value is None else f"{value:.{places}f} {unit}"


def _rows(rows: dict[str, str]) -> list[str]:
    return [f"  {label:20} {text}" for label, text in rows.items()]


def site_file(findings: Findings) -> str:
    """A site file to start from."""
    settings, device = findings.settings, findings.device
    always = {"unit"} | ({"port"} if settings.host else {"baudrate"})
    given = settings.model_dump(exclude_defaults=True)
    keys = {key: value for key, value in settings.model_dump().items() if key in given or key in always}
    address = [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items()]
    parts = [
        'site = "my-site"  # As central knows it.',
        '[mqtt]\nhost = "127.0.0.1"\nport = 1883',
        "[fallback]\nexport_kw = 0.0",
    ]
    if device.meters:
        sign = f'positive = "{device.meter_positive}"  # gridfence commission checks this.'
        parts.append("\n".join(["[meter]", *address, sign]))
    else:
        parts.append("# Probe the meter at the connection point for the [meter] table.")
    if findings.has_inverter:
        rating = [] if device.ratings.rated_kw else ["# rated_kw = 5.0"]
        parts.append("\n".join(["[[inverter]]", *address, *rating]))
    if device.has_battery:
        capacity = [] if device.ratings.capacity_kwh else ["# capacity_kwh = 10.0"]
        parts.append("\n".join(["[[battery]]", *address, *capacity]))
    return "\n\n".join(parts) + "\n"
