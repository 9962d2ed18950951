"""A SunSpec meter: models 201 to 204 and 211 to 214."""

import math

from gridfence_simulators.devices.face import Grid, Instrument
from gridfence_simulators.devices.faults import Faults
from gridfence_simulators.devices.specs import MeterSpec
from gridfence_simulators.devices.sunspec_bank import SunSpecFace, exponent_for


class SunSpecMeter(SunSpecFace):
    def __init__(
        self, spec: MeterSpec, unit: int, grid: Grid, instrument: Instrument, follows: SunSpecFace | None
    ) -> None:
        super().__init__(spec, "Simulated meter", unit, follows)
        model_id = spec.model or 200 + len(grid.phases_kw)
        self._block = self.add(model_id)
        self.end_chain()
        self._phases = "ABC"[: model_id % 10]
        self._grid, self._instrument = grid, instrument
        self._sign = 1 if spec.positive == "export" else -1

    def measure(self, faults: Faults, blank: bool) -> None:
        block, grid = self._block, self._grid
        if blank:
            block.clear()
            return
        phases_kw, q_kvar, volts, hz = self._instrument.meter(grid, faults, self._sign)
        watts = [1000 * kw for kw in phases_kw]
        amps = [abs(w) / volts if volts else 0.0 for w in watts]
        total_w, var = sum(watts), 1000 * q_kvar
        kept = 0 if faults.counters_reset else 1000
        block.put(W_SF=self.power_exponent([total_w, *watts], faults), W=total_w)
        block.put(VAR_SF=self.power_exponent([var], faults), VAR=var)
        block.put(
            V_SF=-1, PhV=volts, Hz_SF=-2, Hz=hz, A_SF=exponent_for(math.fsum(amps), -2), A=sum(amps), Evt=0
        )
        block.put(TotWh_SF=0, TotWhExp=kept * grid.exported_kwh, TotWhImp=kept * grid.imported_kwh)
        for number, phase in enumerate(self._phases):
            w, a, v = (watts[number], amps[number], volts) if number < len(watts) else (0.0, 0.0, 0.0)
            block.put(**{f"Wph{phase}": w, f"Aph{phase}": a, f"PhVph{phase}": v})
        block.spoil(faults, "TotWh_SF")
