"""Places for buses whose model gives them none."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

Position = tuple[float, float]

_LEAST_SHARE_PLACED = 0.5


def lay_out(
    given: Sequence[Position | None], links: Iterable[tuple[int, int]]
) -> tuple[list[Position], bool]:
    """A position for every bus, and whether they are a schematic. Bus 0 is the source.

    The given positions are kept if most buses have one. The rest then sit on a neighbour that has.
    """
    neighbours: dict[int, list[int]] = defaultdict(list)
    for a, b in links:
        neighbours[a].append(b)
        neighbours[b].append(a)
    known = {bus: position for bus, position in enumerate(given) if position is not None}
    if len(known) < _LEAST_SHARE_PLACED * len(given) or len(set(known.values())) < 2:
        return _tree(len(given), neighbours), True
    anywhere = next(iter(known.values()))
    for bus, parent in _search(list(known), neighbours).items():
        known.setdefault(bus, known[parent])
    return [known.get(bus, anywhere) for bus in range(len(given))], False


def _search(roots: Sequence[int], neighbours: dict[int, list[int]]) -> dict[int, int]:
    """The parent of each bus that can be reached, nearest first. A root is its own parent."""
    parents = {root: root for root in roots}
    queue = list(roots)
    for bus in queue:
        for neighbour in neighbours[bus]:
            if neighbour not in parents:
                parents[neighbour] = bus
                queue.append(neighbour)
    return parents


def _tree(count: int, neighbours: dict[int, list[int]]) -> list[Position]:
    """Depth runs to the right. Each leaf has a row, and each bus is level with its shortest spur."""
    parents: dict[int, int] = {}
    for bus in range(count):
        if bus not in parents:
            parents |= _search([bus], neighbours)
    children: dict[int, list[int]] = defaultdict(list)
    height = dict.fromkeys(parents, 0)
    for bus, parent in reversed(parents.items()):
        if bus != parent:
            children[parent].append(bus)
            height[parent] = max(height[parent], height[bus] + 1)

    positions: list[Position] = [(0.0, 0.0)] * count
    row = 0
    stack = [(bus, 0) for bus, parent in reversed(parents.items()) if bus == parent]
    while stack:
        bus, depth = stack.pop()
        positions[bus] = (depth, -row)
        row += not children[bus]
        stack += [(child, depth + 1) for child in sorted(children[bus], key=height.__getitem__, reverse=True)]
    return positions
