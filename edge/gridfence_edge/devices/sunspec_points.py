"""One look at a SunSpec model on a device: which points it implements, and what they hold."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

from gridfence_edge.devices.device_map import Setting
from gridfence_edge.devices.interface import DeviceError
from gridfence_edge.devices.registers import Register
from gridfence_shared.sunspec import Model, Point, decode_text, layout


class Points:
    def __init__(self, model: Model, points: Mapping[str, Point], words: Mapping[int, int]) -> None:
        self.model = model
        self._points = points
        self._words = words

    @classmethod
    def absent(cls) -> "Points":
        """A model that the device lacks, in which no point is implemented."""
        return cls(Model(0, 0, 0), {}, {})

    @classmethod
    def read(cls, model: Model, read: Callable[[int, int], Sequence[int] | None], max_words: int) -> "Points":
        """Read the model in requests that end between points, and go by the length that the device states."""
        points = {name: p for name, p in _all_points(model) if p.offset + p.size <= model.length + 2}
        ends = sorted(point.offset + point.size for point in points.values())
        words: dict[int, int] = {}
        start = 0
        while reachable := [end for end in ends if start < end <= start + max_words]:
            words.update(
                enumerate(read(model.address + start, reachable[-1] - start) or (), model.address + start)
            )
            start = reachable[-1]
        return cls(model, {name: p for name, p in points.items() if model.address + p.offset in words}, words)

    def guards(self, name: str = "") -> tuple[Setting, ...]:
        """The model's ID and the scale factor of the point `name`, each with the value that it has now."""
        scale_factor = self._points[name].scale_factor if name else None
        names = ["ID", *([scale_factor] if scale_factor else [])]
        return self.settings(**{each: int(self.value(each) or 0) for each in names})

    def live(self, name: str, scale: float = 1.0) -> Register | None:
        """A measurement. It may read as not implemented now and still appear by day."""
        point = self._points.get(name)
        if point is None or (point.scale_factor and point.scale_factor not in self._points):
            return None
        exponent_at = (
            self.model.address + self._points[point.scale_factor].offset if point.scale_factor else None
        )
        return Register(self.model.address + point.offset, point.kind, scale, exponent_at)

    def flag(self, name: str, *states: int) -> Register | None:
        register = self.live(name)
        return register and replace(register, true_for=frozenset(states))

    def value(self, name: str, scale: float = 1.0) -> float | None:
        register = self.live(name, scale)
        try:
            return register.decode(self._words) if register else None
        except DeviceError:  # One wild scale factor should not hide the rest of the device.
            return None

    def setting(self, name: str, scale: float = 1.0) -> Register | None:
        """A point to write, if it is implemented, with its scale factor folded in."""
        register = self.live(name, scale)
        if register is None or self.value(name) is None:
            return None
        scale_factor = self._points[name].scale_factor
        exponent = (self.value(scale_factor) or 0) if scale_factor else 0
        return replace(register, scale=scale * 10.0**exponent, exponent_at=None)

    def settings(self, **values: int) -> tuple[Setting, ...]:
        """Those of the points that are implemented, each with its wanted value."""
        return tuple((register, value) for name, value in values.items() if (register := self.setting(name)))

    def text(self, name: str) -> str:
        if (point := self._points.get(name)) is None:
            return ""
        start = self.model.address + point.offset
        return decode_text([self._words[address] for address in range(start, start + point.size)])

    @property
    def modules(self) -> list[str]:
        """The prefixes of the points in each repeating module."""
        return [name.removesuffix("IDStr") for name in self._points if name.endswith(".IDStr")]


def _all_points(model: Model) -> Iterator[tuple[str, Point]]:
    definition = layout(model.id)
    yield from definition.points.items()
    if definition.module_length:
        for index in range((model.length - definition.length) // definition.module_length):
            for name, point in definition.module.items():
                yield (
                    f"{index}.{name}",
                    replace(point, offset=point.offset + index * definition.module_length),
                )
