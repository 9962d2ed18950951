"""A pandapower network as OpenDSS commands, so that both kinds of feeder share one model."""

import json
import math
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gridfence_shared.config import did_you_mean
from gridfence_shared.errors import InputError
from gridfence_shared.text import read_text

_UNSUPPORTED = (
    "gen",
    "trafo3w",
    "impedance",
    "ward",
    "xward",
    "dcline",
    "motor",
    "svc",
    "ssc",
    "tcsc",
    "vsc",
)
_CONSTANT_POWER = "model=1 vminpu=0.5 vmaxpu=2"
_COUPLER = "r1=1e-5 x1=0 r0=1e-5 x0=0 c1=0 c0=0 length=1"
_STIFF = "r1=1e-7 x1=1e-6 r0=1e-7 x0=1e-6"

Row = dict[str, Any]


def pandapower_script(source: str, prefix: str) -> Iterator[str]:
    """`source` is a JSON file, or `prefix` and the name of a network that pandapower bundles."""
    try:
        import pandapower  # noqa: F401
    except ModuleNotFoundError:
        mend = "Install it with: pip install 'gridfence[pandapower]'"
        raise InputError(source, "reading this feeder needs pandapower", mend) from None
    net = _bundled(source, source.removeprefix(prefix)) if source.startswith(prefix) else _saved(source)
    return _Translator(net, source).commands()


def _bundled(source: str, name: str) -> Any:
    from pandapower import networks, pandapowerNet

    known = [each for each, value in vars(networks).items() if _is_network_maker(each, value)]
    if name not in known:
        raise InputError(source, "pandapower has no network of this name", did_you_mean(name, known))
    try:
        net = getattr(networks, name)()
    except TypeError:
        net = None
    if not isinstance(net, pandapowerNet):
        raise InputError(
            source, "this does not give one network", "Build it in Python and save it with to_json."
        )
    return net


def _is_network_maker(name: str, value: object) -> bool:
    return not name.startswith("_") and getattr(value, "__module__", "").startswith("pandapower.networks")


def _saved(source: str) -> Any:
    import pandapower

    text = read_text(Path(source))
    try:
        net = pandapower.from_json_string(text, convert=True)
    except Exception as error:  # Its decoder raises whatever the damage happens to cause.
        net = error
    if not isinstance(net, pandapower.pandapowerNet):
        detail = f" ({net})" if isinstance(net, Exception) else ""
        raise InputError(source, f"not a pandapower network{detail}", "Save it with pandapower.to_json.")
    return net


class _Translator:
    def __init__(self, net: Any, source: str) -> None:
        self._net, self._source = net, source
        self._buses = {row["index"]: row for row in self._rows("bus")}

    def commands(self) -> Iterator[str]:
        for table in _UNSUPPORTED:
            if self._rows(table):
                cause = f"the network has a {table} in service, which Gridfence cannot model"
                raise InputError(
                    self._source, cause, "Take it out of service, or convert the network to OpenDSS."
                )
        yield f"set defaultbasefrequency={self._net.f_hz}"
        yield from self._sources()
        yield from map(self._line, self._rows("line"))
        yield from map(self._transformer, self._rows("trafo"))
        yield from self._open_switches("l", "line", "line", "from_bus")
        yield from self._open_switches("t", "trafo", "transformer", "hv_bus")
        yield from self._couplers()
        yield from self._powers("load", ("load", "asymmetric_load"))
        yield from self._powers("generator", ("sgen", "asymmetric_sgen", "storage"))
        yield from map(self._shunt, self._rows("shunt"))
        yield "makebuslist"
        yield from self._bus_data()

    def _rows(self, *tables: str) -> list[Row]:
        """What is in service, without missing values, under unique names that OpenDSS accepts."""
        rows = [
            dict(row.dropna().items()) | {"index": index, "table": table}
            for table in tables
            if table in self._net
            for index, row in self._net[table].iterrows()
        ]
        names = [re.sub(r"[^\w-]+", "_", str(row.get("name", "")).strip().lower()) for row in rows]
        counts = Counter(names)
        for row, name in zip(rows, names, strict=True):
            row["name"] = name if name and counts[name] == 1 else f"{row['table']}_{row['index']}"
        return [
            row
            for row in rows
            if row.get("in_service", True) and (tables == ("bus",) or self._is_connected(row))
        ]

    def _is_connected(self, row: Row) -> bool:
        return all(
            row[key] in self._buses for key in ("bus", "from_bus", "to_bus", "hv_bus", "lv_bus") if key in row
        )

    def _bus(self, index: int) -> str:
        return str(self._buses[index]["name"])

    def _sources(self) -> Iterator[str]:
        if not (grids := self._rows("ext_grid")):
            raise InputError(self._source, "the network has no external grid in service", "Add one.")
        for number, row in enumerate(grids):
            name = f"vsource.grid_{row['index']}" if number else "circuit.pandapower"
            level = f"basekv={self._buses[row['bus']]['vn_kv']} pu={row['vm_pu']} angle={row['va_degree']}"
            yield f"new {name} bus1={self._bus(row['bus'])} {level} {_STIFF}"

    def _line(self, row: Row) -> str:
        count, r, x, c = row["parallel"], row["r_ohm_per_km"], row["x_ohm_per_km"], row["c_nf_per_km"]
        # Balanced networks give no zero sequence, and it does not affect them.
        if "r0_ohm_per_km" not in row and len(self._net.asymmetric_load) + len(self._net.asymmetric_sgen):
            cause = f"line {row['name']} has no zero-sequence impedance, which unbalanced loads need"
            raise InputError(self._source, cause, "Give it r0_ohm_per_km and x0_ohm_per_km.")
        r0, x0, c0 = row.get("r0_ohm_per_km", r), row.get("x0_ohm_per_km", x), row.get("c0_nf_per_km", c)
        return (
            f"new line.{row['name']} bus1={self._bus(row['from_bus'])} bus2={self._bus(row['to_bus'])} "
            f"r1={r / count} x1={x / count} c1={c * count} r0={r0 / count} x0={x0 / count} c0={c0 * count} "
            f"length={row['length_km']} normamps={1e3 * row.get('max_i_ka', 0) * row['df'] * count}"
        )

    def _transformer(self, row: Row) -> str:
        kva, shift = 1e3 * row["sn_mva"] * row["parallel"], round(row.get("shift_degree", 0) / 30)
        group = row.get("vector_group") or ("Dyn" if shift % 2 else "YNyn")
        # A zigzag winding, like a star behind a delta, earths the LV side and passes no zero sequence.
        hv = "delta" if group.startswith("D") or "z" in group else "wye"
        lv = "delta" if "d" in group else "wye"
        steps = row.get("tap_pos", row.get("tap_neutral", 0)) - row.get("tap_neutral", 0)
        tap = 1 + steps * row.get("tap_step_percent", 0) / 100 * bool(row.get("tap_changer_type"))
        taps = f"{tap} 1" if row.get("tap_side") == "hv" else f"1 {tap}"
        iron = row["pfe_kw"] / (10 * row["sn_mva"])
        return (
            f"new transformer.{row['name']} buses=[{self._bus(row['hv_bus'])} {self._bus(row['lv_bus'])}] "
            f"conns=[{hv} {lv}] kvs=[{row['vn_hv_kv']} {row['vn_lv_kv']}] kvas=[{kva} {kva}] taps=[{taps}] "
            f"xhl={_other_side(row['vk_percent'], row['vkr_percent'])} %loadloss={row['vkr_percent']} "
            f"%noloadloss={iron} %imag={_other_side(row['i0_percent'], iron)} normhkva={kva * row['df']} "
            f"leadlag={'lead' if shift % 4 == 3 else 'lag'}"
        )

    def _open_switches(self, code: str, table: str, kind: str, first_bus: str) -> Iterator[str]:
        branches = {row["index"]: row for row in self._rows(table)}
        for row in self._rows("switch"):
            if row["et"] == code and not row["closed"] and (branch := branches.get(row["element"])):
                yield f"open {kind}.{branch['name']} {1 if row['bus'] == branch[first_bus] else 2}"

    def _couplers(self) -> Iterator[str]:
        for row in self._rows("switch"):
            if row["et"] == "b" and row["closed"] and row["element"] in self._buses:
                buses = f"bus1={self._bus(row['bus'])} bus2={self._bus(row['element'])}"
                rating = f"normamps={1e3 * row.get('in_ka', 1e3)}"
                yield f"new line.switch_{row['index']} {buses} {_COUPLER} {rating}"

    def _powers(self, kind: str, tables: tuple[str, ...]) -> Iterator[str]:
        for row in self._rows(*tables):
            bus, kv = self._bus(row["bus"]), self._buses[row["bus"]]["vn_kv"]
            scale = 1e3 * row.get("scaling", 1) * (-1 if row["table"] == "storage" else 1)
            phases = {
                phase: kva
                for phase in "abc"
                if (kva := complex(row.get(f"p_{phase}_mw", 0), row.get(f"q_{phase}_mvar", 0)))
            }
            delta = row.get("type") == "delta"
            for phase, mva in (phases or {"": complex(row.get("p_mw", 0), row.get("q_mvar", 0))}).items():
                name = row["name"] + (f"_{phase}" if len(phases) > 1 else "")
                power = f"kw={mva.real * scale} kvar={mva.imag * scale} {_CONSTANT_POWER}"
                yield f"new {kind}.{name} {_attachment(bus, kv, phase, delta)} {power}"

    def _shunt(self, row: Row) -> str:
        ohms = row["vn_kv"] ** 2 / (complex(row["p_mw"], -row["q_mvar"]) * row["step"] or 1e-12)
        return f"new reactor.{row['name']} bus1={self._bus(row['bus'])} r={ohms.real} x={ohms.imag}"

    def _bus_data(self) -> Iterator[str]:
        for row in self._buses.values():
            yield f"setkvbase bus={row['name']} kvll={row['vn_kv']}"
            if point := json.loads(row.get("geo", "null")):
                yield "setbusxy bus={} x={} y={}".format(row["name"], *point["coordinates"])


def _attachment(bus: str, kv: float, phase: str, delta: bool) -> str:
    if not phase:
        return f"phases=3 bus1={bus} kv={kv} conn={'delta' if delta else 'wye'}"
    node = "abc".index(phase) + 1
    if delta:
        return f"phases=1 bus1={bus}.{node}.{node % 3 + 1} kv={kv} conn=delta"
    return f"phases=1 bus1={bus}.{node} kv={kv / math.sqrt(3)}"


def _other_side(hypotenuse: float, side: float) -> float:
    return math.sqrt(max(hypotenuse**2 - side**2, 0))
