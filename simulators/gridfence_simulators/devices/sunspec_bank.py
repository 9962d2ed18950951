"""A chain of SunSpec models as one run of holding registers."""

import math
from collections.abc import Iterable, Mapping, Sequence

from gridfence_edge.devices.interface import Table
from gridfence_shared.sunspec import (
    END_OF_MODELS,
    MARKER,
    MAX_EXPONENT,
    Point,
    decode,
    encode,
    encode_text,
    layout,
)
from gridfence_simulators.devices.face import ILLEGAL_ADDRESS, SENTINEL_FLOAT, Face, Refusal
from gridfence_simulators.devices.faults import Faults
from gridfence_simulators.devices.specs import LiveSpec

_LARGEST_WORD = 32000
_WILD_EXPONENT = 21845
_SCALES = {exponent & 0xFFFF: 10.0**exponent for exponent in range(-MAX_EXPONENT, MAX_EXPONENT + 1)}
_ENDINGS = {"present": [END_OF_MODELS, 0], "zero": [0, 0], "missing": []}


class Block:
    """One model. A point stays unimplemented until it is given a value, and for good if it is `missing`."""

    def __init__(self, words: list[int], points: Mapping[str, Point], missing: Iterable[str] = ()) -> None:
        self._words = words
        self.start = len(words)
        for point in points.values():
            words.extend([0] * point.size if point.kind == "string" else encode(point.kind, None))
        self.points = {name: point for name, point in points.items() if name not in missing}

    def get(self, name: str) -> float | None:
        if (point := self.points.get(name)) is None:
            return None
        at = self.start + point.offset
        number = decode(point.kind, self._words[at : at + point.size])
        return number and number * self._scale(point)

    def put(self, **values: float | str | None) -> None:
        """Set points in the order given, so give a scale factor before its values."""
        words = self._words
        for name, value in values.items():
            if (point := self.points.get(name)) is None:
                continue
            at = self.start + point.offset
            if isinstance(value, str):
                words[at : at + point.size] = encode_text(value, point.size)
            else:
                words[at : at + point.size] = encode(point.kind, value and value / self._scale(point))

    def clear(self) -> None:
        """Zero every point, scale factors too."""
        for point in self.points.values():
            if point.offset >= 2:
                self._words[self.start + point.offset : self.start + point.offset + point.size] = [
                    0
                ] * point.size

    def spoil(self, faults: Faults, energy_scale: str) -> None:
        """Apply the faults that put impossible words in place of a measurement."""
        if faults.sentinel_floats:
            for name, point in self.points.items():
                if point.kind == "float32" and name.startswith("W"):
                    self._words[self.start + point.offset : self.start + point.offset + 2] = SENTINEL_FLOAT
        if faults.wild_scale != "none":
            self.put(**{energy_scale if faults.wild_scale == "energy" else "W_SF": _WILD_EXPONENT})

    def _scale(self, point: Point) -> float:
        if point.scale_factor is None or (factor := self.points.get(point.scale_factor)) is None:
            return 1
        return _SCALES.get(self._words[self.start + factor.offset], 1)


class SunSpecFace(Face):
    def __init__(self, spec: LiveSpec, model: str, unit: int, follows: "SunSpecFace | None" = None) -> None:
        """With `follows`, this is a sub-device: its models carry on that device's chain."""
        self.base_address = spec.base_address if follows is None else follows._open_chain()
        self.words: list[int] = [] if follows else list(MARKER)
        self._spec = spec
        common = self.add(1)
        common.put(Mn=spec.manufacturer, Md=model, Vr="1", SN=f"SIM{unit:04}", DA=unit)

    def add(self, model_id: int, modules: int = 0) -> Block:
        """Append a model. One that the device is to lack takes its values and shows none."""
        if str(model_id) in self._spec.missing:
            return Block([], {})
        definition = layout(model_id)
        points = dict(definition.points)
        if model_id == 1 and self._spec.short_common:
            del points["Pad"]
        for index in range(modules):
            for name, p in definition.module.items():
                offset = p.offset + index * definition.module_length
                points[f"{name}{index + 1}"] = Point(offset, p.size, p.kind, p.scale_factor, p.writable)
        prefix = f"{model_id}."
        block = Block(self.words, points, {part.removeprefix(prefix) for part in self._spec.missing})
        self.words[block.start : block.start + 2] = model_id, len(self.words) - block.start - 2
        return block

    def end_chain(self) -> None:
        self.words.extend(_ENDINGS[self._spec.end_marker])

    def read(self, table: Table, address: int, count: int, faults: Faults) -> list[int]:
        start = self.index(address, count)
        if table != "holding":
            raise Refusal(ILLEGAL_ADDRESS)
        return self.words[start : start + count]

    def index(self, address: int, count: int) -> int:
        start = address - self.base_address
        if start < 0 or start + count > len(self.words):
            raise Refusal(ILLEGAL_ADDRESS)
        return start

    def power_exponent(self, watts: Sequence[float], faults: Faults) -> int:
        return exponent_for(max(map(abs, watts)), -2 if faults.moving_scale else self._spec.power_scale)

    def _open_chain(self) -> int:
        del self.words[len(self.words) - len(_ENDINGS[self._spec.end_marker]) :]
        return self.base_address + len(self.words)


def exponent_for(largest: float, least: int = 0) -> int:
    """The least scale factor, from `least` up, at which `largest` fits a signed word."""
    return least if largest <= _LARGEST_WORD * 10.0**least else math.ceil(math.log10(largest / _LARGEST_WORD))
