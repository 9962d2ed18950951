"""The flows through one connection point."""

from dataclasses import dataclass

import numpy as np

from gridfence_shared.meters.table import Flags, Floats, Table


@dataclass(frozen=True)
class ChannelUse:
    """How one series of the file was read. `role` is None if it was not used."""

    name: str
    unit: str | None
    cumulative: bool
    role: str | None


@dataclass(frozen=True, eq=False)
class Meter:
    """One meter's series.

    `table` always has `import_kw` and `export_kw`, neither of them negative. Where the file has them it also
    has `solar_kw`, `demand_kw` (the household's own use) and `q_kvar` (export positive).
    The totals count only what the file measured, and not the estimates that fill its gaps.
    `estimated` marks the intervals that the file itself calls estimated or substituted.
    """

    name: str
    table: Table
    import_kwh: float
    export_kwh: float
    estimated: Flags
    channels: tuple[ChannelUse, ...]

    @property
    def import_kw(self) -> Floats:
        return self.table.column("import_kw")

    @property
    def export_kw(self) -> Floats:
        return self.table.column("export_kw")

    @property
    def p_kw(self) -> Floats:
        """Net power, with export positive."""
        return self.export_kw - self.import_kw

    @property
    def q_kvar(self) -> Floats | None:
        return self._optional("q_kvar")

    @property
    def solar_kw(self) -> Floats | None:
        return self._optional("solar_kw")

    @property
    def demand_kw(self) -> Floats:
        """The household's own use. Where the file shows neither that nor generation, its import."""
        if (demand_kw := self._optional("demand_kw")) is not None:
            return demand_kw
        return self.import_kw if self.solar_kw is None else np.maximum(self.solar_kw - self.p_kw, 0)

    def _optional(self, name: str) -> Floats | None:
        return self.table.column(name) if name in self.table.columns else None
