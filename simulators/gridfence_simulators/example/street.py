"""A made-up low-voltage street, as an OpenDSS script.

Long overhead mains and an uneven spread of homes over the phases make it tight enough to need envelopes.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple


class Road(NamedTuple):
    name: str
    starts_at: str
    heading_deg: float
    poles: int
    conductor: str


ROADS = (
    Road("high", "substation", 4, 10, "main"),
    Road("mill", "high3", 62, 5, "spur"),
    Road("creek", "high6", -48, 5, "spur"),
)
SPAN_M = 36
SERVICE_M = 14
PHASE_PATTERN = (1, 2, 3, 1, 2, 1, 3, 2, 1, 3, 1)
HOMES = tuple(f"home{number:02}" for number in range(1, 2 * sum(road.poles for road in ROADS) + 1))

_HEADER = """\
! SYNTHETIC: a made-up 400 V street with single-phase homes. It describes no real network.
Clear
Set DefaultBaseFrequency=50
New Circuit.example basekv=11 pu=1.04 phases=3 bus1=grid mvasc3=120 mvasc1=90
New Transformer.substation phases=3 windings=2 buses=[grid substation] conns=[delta wye]
~ kvs=[11 0.4] kvas=[160 160] %rs=[0.6 0.6] xhl=4 normhkva=160

New Linecode.main nphases=3 r1=0.32 x1=0.08 r0=1.28 x0=0.34 c1=0 c0=0 units=km normamps=225
New Linecode.spur nphases=3 r1=0.64 x1=0.09 r0=2.56 x0=0.36 c1=0 c0=0 units=km normamps=140
New Linecode.service nphases=1 r1=2.3 x1=0.18 r0=2.3 x0=0.18 c1=0 c0=0 units=km normamps=80
"""
_FOOTER = """
Set VoltageBases=[11 0.4]
CalcVoltageBases
"""

Place = tuple[float, float]


def feeder_script() -> str:
    places: dict[str, Place] = {"grid": (-15.0, 0.0), "substation": (0.0, 0.0)}
    homes = enumerate(HOMES)
    elements = [line for road in ROADS for line in _road(road, homes, places)]
    coordinates = [f"SetBusXY bus={bus} x={x:.1f} y={y:.1f}" for bus, (x, y) in places.items()]
    return "\n".join([_HEADER, *elements, _FOOTER, *coordinates, ""])


def _road(road: Road, homes: Iterator[tuple[int, str]], places: dict[str, Place]) -> Iterator[str]:
    """A row of poles, each serving one home on either side."""
    previous = road.starts_at
    for number in range(1, road.poles + 1):
        pole = f"{road.name}{number}"
        places[pole] = _step(places[previous], road.heading_deg, SPAN_M)
        yield f"New Line.{pole} bus1={previous} bus2={pole} linecode={road.conductor} length={SPAN_M} units=m"
        for side_deg in (90, -90):
            index, home = next(homes)
            phase = PHASE_PATTERN[index % len(PHASE_PATTERN)]
            places[home] = _step(places[pole], road.heading_deg + side_deg, SERVICE_M)
            yield (
                f"New Line.{home} phases=1 bus1={pole}.{phase} bus2={home}.{phase} "
                f"linecode=service length={SERVICE_M} units=m"
            )
            yield f"New Load.{home} phases=1 bus1={home}.{phase} kv=0.23 kw=1 pf=0.95"
        previous = pole


def _step(origin: Place, heading_deg: float, length_m: float) -> Place:
    heading = math.radians(heading_deg)
    return origin[0] + length_m * math.cos(heading), origin[1] + length_m * math.sin(heading)
