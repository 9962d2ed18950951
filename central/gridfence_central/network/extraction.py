"""Copying a solved OpenDSS circuit into a `Feeder`. `live` is the engine's active circuit throughout."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gridfence_central.network.arrays import Complexes, Indices, Reals
from gridfence_central.network.circuit import Circuit, distinct_rows, random_phasors
from gridfence_central.network.feeder import Branch, Bus, Conductors, Feeder, Node, Terminal, Watch
from gridfence_central.network.shapes import LoadShape
from gridfence_shared.errors import InputError

DER_CLASSES = ("pvsystem", "generator", "storage")
_BRANCH_KINDS = {"line": "line", "transformer": "transformer", "autotrans": "transformer"}
_UNSUPPORTED_CLASSES = ("isource", "vccs", "upfc", "indmach012", "vsconverter", "gicline", "gicsource")
_DEFAULT_RATING_AMPS = 400.0
_VARIABLE_LOAD = 0
"""The status of loads that `LoadMult` applies to. Fixed and exempt ones keep their own kW."""
_DEAD_PU = 0.1
_LEAK_SIEMENS = 1e-9
"""Ties down nodes at no voltage, which may have no path to earth at all."""


class _Element(NamedTuple):
    """`nodes` index the conductors of all terminals in turn, with -1 for earth."""

    nodes: Indices
    admittance: Complexes


class _Connection(NamedTuple):
    """A load or a DER."""

    name: str
    bus: str
    pairs: list[tuple[int, int]]
    rated_volts: float
    kva: complex
    panel_kw: float
    shape_name: str


class _Port(NamedTuple):
    connection: int
    pair: tuple[int, int]
    nominal_volts: float


class _Conductor(NamedTuple):
    branch: int
    element: _Element
    row: int
    rating_amps: float


def extract_feeder(live: Any, place: str) -> Feeder:
    _refuse_unsupported(live, place)
    buses, nodes = _buses_and_nodes(live)
    volts = np.append(_complex(live.YNodeVarray), 0)
    loads, ders = list(_loads(live)), list(_ders(live))
    connections = [*loads, *ders]
    ports = list(_energised_ports(connections, nodes, volts, place))
    terminals = tuple(
        Terminal(index, loads[index].bus, _phase_name(pair, nodes, volts), nominal)
        for index, pair, nominal in ports
        if index < len(loads)
    )
    if not terminals:
        mend = "Check that it has loads, that they connect to the source, and its base frequency."
        raise InputError(place, "the feeder has no energised load", mend)
    sources, source_pu, source_currents = _sources(live, volts)
    elements, branches, conductors = _network(live)
    admittance = _admittance([*sources, *elements], volts)
    bare = Circuit(admittance, _port_rows(ports, len(nodes)), len(ports), source_currents)
    circuit, watches, watched = _watch(bare, source_pu, conductors, nodes, place)
    owners = [port.connection for port in ports]
    parts = [1 / len(connections[owner].pairs) for owner in owners]
    shapes = {name: _shape(live, name) for name in {each.shape_name for each in connections}}
    return Feeder(
        name=live.Name,
        customers=tuple(load.name for load in loads),
        customer_buses=tuple(load.bus for load in loads),
        snapshot_kva=np.array([load.kva for load in loads], complex),
        ders=tuple(der.name for der in ders),
        der_buses=tuple(der.bus for der in ders),
        der_kva=np.array([der.kva for der in ders], complex),
        der_panel_kw=np.array([der.panel_kw for der in ders]),
        shapes=tuple(shapes[each.shape_name] for each in connections),
        source_pu=source_pu,
        buses=buses,
        nodes=nodes,
        branches=branches,
        terminals=terminals,
        watches=watches,
        conductors=watched,
        spread=sparse.csr_array((parts, (owners, range(len(ports)))), shape=(len(connections), len(ports))),
        circuit=circuit,
        notes=tuple(_notes(branches, loads, terminals)),
    )


def _complex(pairs: Any) -> Complexes:
    return np.asarray(pairs, float).view(complex)


def _enabled(live: Any, kind: str) -> Iterator[Any]:
    live.SetActiveClass(kind)
    for name in live.ActiveClass.AllNames if live.ActiveClass.Count else ():
        live.SetActiveElement(f"{kind}.{name}")
        if live.ActiveCktElement.Enabled:
            yield live.ActiveCktElement


def _refuse_unsupported(live: Any, place: str) -> None:
    for kind in _UNSUPPORTED_CLASSES:
        for element in _enabled(live, kind):
            mend = "Disable it, or model it as a load or a generator."
            raise InputError(place, f"{element.Name} is of a kind that Gridfence cannot model", mend)


def _buses_and_nodes(live: Any) -> tuple[tuple[Bus, ...], tuple[Node, ...]]:
    buses, nominal_volts = [], {}
    for bus in live.Buses:
        name = bus.Name.lower()
        buses.append(Bus(name, bus.x, bus.y) if bus.Coorddefined else Bus(name, None, None))
        nominal_volts[name] = bus.kVBase * 1e3
    names = (name.lower().rpartition(".") for name in live.YNodeOrder)
    return tuple(buses), tuple(Node(bus, int(number), nominal_volts[bus]) for bus, _, number in names)


def _bus_of(terminal: str) -> str:
    return terminal.partition(".")[0].lower()


def _connection(element: Any, name: str, kva: complex, panel_kw: float = 0.0) -> _Connection:
    def text(key: str) -> str:
        return str(element.Properties(key).Val).lower()

    nodes, phases = (element.NodeRef - 1).tolist(), element.NumPhases
    delta = text("conn") in ("delta", "ll")
    pairs = [(nodes[k], nodes[(k + 1) % len(nodes)] if delta else nodes[phases]) for k in range(phases)]
    rated_volts = float(text("kv")) * 1e3 / (1 if delta or phases == 1 else math.sqrt(3))
    shape_name = text("yearly") or text("daily")
    return _Connection(
        name.lower(), _bus_of(element.BusNames[0]), pairs, rated_volts, kva, panel_kw, shape_name
    )


def _loads(live: Any) -> Iterator[_Connection]:
    multiplier = live.Solution.LoadMult
    for load in live.Loads:
        scale = multiplier if load.Status == _VARIABLE_LOAD else 1.0
        yield _connection(live.ActiveCktElement, load.Name, complex(load.kW, load.kvar) * scale)


def _ders(live: Any) -> Iterator[_Connection]:
    for kind in DER_CLASSES:
        for element in _enabled(live, kind):
            panel_kw = float(element.Properties("pmpp").Val) if kind == "pvsystem" else 0.0
            yield _connection(element, element.Name, complex(-_complex(element.Powers).sum()), panel_kw)


def _shape(live: Any, name: str) -> LoadShape | None:
    if not name:
        return None
    shape = live.LoadShapes
    shape.Name = name
    p, q = np.array(shape.Pmult), np.array(shape.Qmult)
    ends_h = shape.HrInterval * np.arange(1, len(p) + 1) if shape.HrInterval else np.array(shape.TimeArray)
    if not shape.Npts or ends_h[-1] <= 0:
        return None
    return LoadShape(ends_h, p, q if len(q) == len(p) and q.any() else None, shape.UseActual)


def _energised_ports(
    connections: Sequence[_Connection], nodes: Sequence[Node], volts: Complexes, place: str
) -> Iterator[_Port]:
    for index, connection in enumerate(connections):
        for a, b in connection.pairs:
            phase_volts = nodes[max(a, b)].nominal_volts
            nominal = _nominal_across(volts[a], volts[b], phase_volts) or connection.rated_volts
            across = abs(volts[a] - volts[b])
            if across > _DEAD_PU * nominal:
                yield _Port(index, (a, b), nominal)
            elif across > connection.rated_volts / 2:  # Taking it for dead would lose its power.
                cause = f"{connection.name} has {across:.0f} V, but its bus's base voltage is {nominal:.0f} V"
                raise InputError(place, cause, "List every voltage level in Set VoltageBases.")


def _nominal_across(a: complex, b: complex, phase_volts: float) -> float:
    if abs(a - b) < 1.35 * phase_volts:
        return phase_volts
    is_split_phase = abs(a + b) < 0.3 * phase_volts
    return phase_volts * (2 if is_split_phase else math.sqrt(3))


def _conductor_name(node: int, nodes: Sequence[Node]) -> str:
    return nodes[node].phase if node >= 0 else "N"


def _phase_name(pair: tuple[int, int], nodes: Sequence[Node], volts: Complexes) -> str:
    across = abs(volts[pair[0]] - volts[pair[1]])
    return "".join(_conductor_name(node, nodes) for node in pair if abs(volts[node]) > 0.25 * across)


def _element(element: Any) -> _Element:
    nodes = element.NodeRef - 1
    return _Element(nodes, _complex(element.Yprim).reshape(len(nodes), -1).T)


def _sources(live: Any, volts: Complexes) -> tuple[list[_Element], Reals, Complexes]:
    elements, source_pu, currents = [], [], []
    for source in live.Vsources:
        element = _element(live.ActiveCktElement)
        norton = np.zeros(len(volts), complex)
        drawn = _complex(live.ActiveCktElement.Currents)
        np.add.at(norton, element.nodes, element.admittance @ volts[element.nodes] - drawn)
        elements.append(element)
        source_pu.append(source.pu)
        currents.append(norton[:-1] / (source.pu or 1.0))
    return elements, np.array(source_pu), np.array(currents)


def _network(live: Any) -> tuple[list[_Element], tuple[Branch, ...], list[_Conductor]]:
    elements: list[_Element] = []
    branches: list[Branch] = []
    conductors: list[_Conductor] = []
    active = live.ActiveCktElement
    for _ in live.PDElements:
        elements.append(_element(active))
        kind, _, name = active.Name.lower().partition(".")
        if kind not in _BRANCH_KINDS:
            continue
        rating_amps, width, phases = active.NormalAmps, active.NumConductors, active.NumPhases
        for terminal, ratio in enumerate(_winding_ratios(active) if kind == "transformer" else [1.0]):
            rows = range(terminal * width, terminal * width + phases) if rating_amps > 0 else ()
            conductors += [_Conductor(len(branches), elements[-1], row, rating_amps * ratio) for row in rows]
        first, second, *_ = map(_bus_of, active.BusNames)
        branches.append(Branch(name, _BRANCH_KINDS[kind], first, second, rating_amps))
    return elements, tuple(branches), conductors


def _winding_ratios(transformer: Any) -> list[float]:
    """Each winding's rated current over the first's. One LV phase can overload while the HV side is calm."""
    kva, kv = (
        np.array(transformer.Properties(key).Val.strip("[]").replace(",", " ").split(), float)
        for key in ("kvas", "kvs")
    )
    return list(kva / kv / (kva[0] / kv[0]))


def _admittance(elements: Sequence[_Element], volts: Complexes) -> Any:
    size = len(volts)  # Earth is last, and is cut off.
    rows = np.concatenate([element.nodes.repeat(len(element.nodes)) for element in elements]) % size
    columns = np.concatenate([element.nodes.tolist() * len(element.nodes) for element in elements]) % size
    values = np.concatenate([element.admittance.ravel() for element in elements])
    leaks = sparse.diags_array(_LEAK_SIEMENS * (np.abs(volts) < 1))
    return sparse.csc_array(sparse.coo_array((values, (rows, columns)), shape=(size, size)) + leaks)[:-1, :-1]


def _port_rows(ports: Sequence[_Port], node_count: int) -> Any:
    pairs, nominal = np.array([port.pair for port in ports]), np.array([port.nominal_volts for port in ports])
    return voltage_rows(pairs, nominal, node_count)


def voltage_rows(pairs: Indices, nominal_volts: Reals, node_count: int) -> Any:
    """The sparse map from node voltages to the pu voltages across `pairs`, in which -1 is earth."""
    values = np.outer(1 / nominal_volts, [1, -1]).ravel()
    where = np.arange(len(pairs)).repeat(2), pairs.ravel() % (node_count + 1)
    return sparse.csr_array((values, where), shape=(len(pairs), node_count + 1))[:, :-1]


def _watch(
    bare: Circuit, source_pu: Reals, conductors: Sequence[_Conductor], nodes: Sequence[Node], place: str
) -> tuple[Circuit, tuple[Watch, ...], Conductors]:
    """Add the branch currents to a circuit, once each: most lines carry their neighbour's current."""
    values = np.concatenate([[], *(each.element.admittance[each.row] for each in conductors)])
    columns = np.concatenate([np.zeros(0, int), *(each.element.nodes for each in conductors)]) % (
        len(nodes) + 1
    )
    starts = np.cumsum([0, *(len(each.element.nodes) for each in conductors)])
    amps = sparse.csr_array((values, columns, starts), shape=(len(conductors), len(nodes) + 1))[:, :-1]
    ratings = np.array([each.rating_amps for each in conductors])
    try:
        idle_amps = amps @ (source_pu @ bare.no_load_volts)
    except RuntimeError:
        mend = "Look for a part of the network with no connection to earth."
        raise InputError(place, "the network's equations are singular", mend) from None
    probes = (idle_amps + bare.observe(10 * random_phasors(2, bare.port_count), amps)).T
    carrying = np.flatnonzero(np.abs(probes).max(axis=1) > 1e-7 * ratings)
    weakest_first = carrying[np.argsort(ratings[carrying], kind="stable")]
    members, groups = distinct_rows(probes[weakest_first] ** 2, 2e-5)  # Squared, as direction is no matter.
    watched, group_of = weakest_first[members], groups[np.argsort(weakest_first)]
    rows = sparse.diags_array(1 / ratings[watched]) @ amps[watched]
    ends = [(each.branch, int(each.element.nodes[each.row])) for each in map(conductors.__getitem__, watched)]
    watches = tuple(Watch(branch, node, _conductor_name(node, nodes)) for branch, node in ends)
    branch = np.array([conductors[index].branch for index in carrying.tolist()], np.intp)
    return (
        replace(bare, observer=sparse.vstack([bare.observer, rows], format="csr")),
        watches,
        Conductors(branch, group_of, ratings[watched][group_of] / ratings[carrying]),
    )


def _notes(
    branches: Sequence[Branch], loads: Sequence[_Connection], terminals: Sequence[Terminal]
) -> Iterator[str]:
    lines = [branch for branch in branches if branch.kind == "line"]
    if unrated := [line.name for line in lines if line.rating_amps == _DEFAULT_RATING_AMPS]:
        yield (
            f"{len(unrated)} of {len(lines)} lines, such as {unrated[0]}, are rated 400 A, which is "
            "OpenDSS's default. Give them their real normamps."
        )
    if unlimited := [branch.name for branch in branches if branch.rating_amps <= 0]:
        yield f"{len(unlimited)} branches, such as {unlimited[0]}, have no rating and so no thermal limit."
    energised = {terminal.customer for terminal in terminals}
    if dead := [load.name for index, load in enumerate(loads) if index not in energised]:
        yield f"{len(dead)} loads, such as {dead[0]}, are not energised."
