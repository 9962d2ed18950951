"""Where each point lies in a model, from the SunSpec Alliance's definitions that pysunspec2 ships."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any


@dataclass(frozen=True, slots=True)
class Point:
    offset: int  # From the model's ID register.
    size: int
    kind: str
    scale_factor: str | None
    writable: bool


@dataclass(frozen=True)
class Layout:
    points: Mapping[str, Point]
    length: int  # The model's L with no repeating modules.
    module: Mapping[str, Point]  # The first of the repeating modules, if the model has any.
    module_length: int


@cache
def layout(model_id: int) -> Layout:
    definition = files("sunspec2").joinpath("models", "json", f"model_{model_id}.json")
    group = json.loads(definition.read_bytes())["group"]
    points: dict[str, Point] = {}
    module: dict[str, Point] = {}
    end = _lay_out(group, 0, points)
    module_length = 0
    for inner in group.get("groups", ()):
        if "count" in inner:
            module_length = _lay_out(inner, end, module) - end
        else:
            end = _lay_out(inner, end, points, prefix=f"{inner['name']}.")
    return Layout(points, end - 2, module, module_length)


def _lay_out(group: Mapping[str, Any], offset: int, into: dict[str, Point], prefix: str = "") -> int:
    for point in group["points"]:
        writable = point.get("access") == "RW"
        into[prefix + point["name"]] = Point(offset, point["size"], point["type"], point.get("sf"), writable)
        offset += point["size"]
    return offset
