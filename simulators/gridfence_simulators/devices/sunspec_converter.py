"""A SunSpec inverter, battery or hybrid: its nameplate and its measurements."""

import math
from collections.abc import Sequence

from gridfence_edge.devices.interface import Table
from gridfence_simulators.devices.face import Grid, Instrument
from gridfence_simulators.devices.faults import Faults
from gridfence_simulators.devices.physics import Converter, Orders
from gridfence_simulators.devices.specs import InverterSpec
from gridfence_simulators.devices.sunspec_bank import Block, SunSpecFace, exponent_for
from gridfence_simulators.devices.sunspec_controls import Controls, Controls123, Controls704

_ASLEEP, _TRACKING, _THROTTLED, _FAULT = 2, 4, 5, 7  # As in models 101 to 113. Model 701 counts from 0.
_EMPTY, _DISCHARGING, _CHARGING, _FULL, _HOLDING = 2, 3, 4, 5, 6
_BATTERY_VOLTS = 400


class SunSpecConverter(SunSpecFace):
    def __init__(
        self, converter: Converter, unit: int, phases: int, grid: Grid, instrument: Instrument
    ) -> None:
        spec, storage = converter.spec, converter.storage
        is_inverter = isinstance(spec, InverterSpec)
        kind = ("hybrid" if storage else "inverter") if is_inverter else "battery"
        super().__init__(spec, f"Simulated {kind}", unit)
        self._converter, self._phases, self._grid, self._instrument = converter, phases, grid, instrument
        self._is_700 = spec.models == "700"
        self._status = self._storage = self._strings = self._pack = Block([], {})
        self._ac = self.add(701 if self._is_700 else int(spec.models) + phases)
        self._controls = self._add_700_series() if self._is_700 else self._add_100_series()
        if storage and is_inverter and not self._is_700:
            self._strings = self.add(160, modules=3)
            self._strings.put(
                N=3, ID1=1, ID2=2, ID3=3, IDStr1="MPPT 1", IDStr2="StCha 2", IDStr3="StDisCha 3"
            )
        elif storage:
            self._add_pack()
        self.end_chain()
        self.reset()

    def _add_100_series(self) -> Controls:
        converter, storage = self._converter, self._converter.storage
        watts, va, var = 1000 * converter.spec.rated_kw, 1000 * converter.rated_kva, 1000 * converter.max_kvar
        scale = exponent_for(max(watts, va))
        nameplate, settings, self._status = self.add(120), self.add(121), self.add(122)
        nameplate.put(DERTyp=82 if storage else 4, WRtg_SF=scale, WRtg=watts, VARtg_SF=scale, VARtg=va)
        nameplate.put(VArRtg_SF=scale, VArRtgQ1=var, VArRtgQ2=var, VArRtgQ3=-var, VArRtgQ4=-var)
        nameplate.put(
            ARtg_SF=scale - 1,
            ARtg=va / 230,
            PFRtg_SF=-2,
            PFRtgQ1=0.8,
            PFRtgQ2=0.8,
            PFRtgQ3=-0.8,
            PFRtgQ4=-0.8,
        )
        settings.put(
            WMax_SF=scale, WMax=watts, VAMax_SF=scale, VAMax=va, VRef_SF=0, VRef=230, VRefOfs_SF=0, VRefOfs=0
        )
        settings.put(VArMax_SF=scale, VArMaxQ1=var, VArMaxQ2=var, VArMaxQ3=-var, VArMaxQ4=-var)
        self._status.put(
            PVConn=7 * bool(converter.array_kw), StorConn=7 * bool(storage), ECPConn=1, VArAval_SF=scale
        )
        immediate = self.add(123)
        if storage or getattr(converter.spec, "phantom_storage", False):
            self._storage = self.add(124)
        if storage:
            watts, wh = 1000 * storage.power_kw, 1000 * storage.capacity_kwh
            scale = exponent_for(watts)
            nameplate.put(WHRtg_SF=exponent_for(wh), WHRtg=wh, MaxChaRte_SF=scale, MaxChaRte=watts)
            nameplate.put(MaxDisChaRte_SF=scale, MaxDisChaRte=watts)
            self._storage.put(
                WChaMax_SF=scale, WChaMax=watts, WChaDisChaGra_SF=0, WChaGra=100, WDisChaGra=100
            )
            self._storage.put(ChaState_SF=-2, MinRsvPct_SF=-2, MinRsvPct=0)
        return Controls123(self._converter, immediate, self._storage if storage else Block([], {}))

    def _add_700_series(self) -> Controls:
        converter, storage = self._converter, self._converter.storage
        watts, va, var = 1000 * converter.spec.rated_kw, 1000 * converter.rated_kva, 1000 * converter.max_kvar
        rate = 1000 * storage.power_kw if storage else None
        scale = exponent_for(max(watts, va, rate or 0))
        capacity = self.add(702)
        capacity.put(W_SF=scale, VA_SF=scale, Var_SF=scale, WMaxRtg=watts, WMax=watts, VAMaxRtg=va, VAMax=va)
        capacity.put(VarMaxInjRtg=var, VarMaxAbsRtg=var, WChaRteMaxRtg=rate, WDisChaRteMaxRtg=rate)
        capacity.put(CtrlModes=0b1111 if var else 0b11)
        controls = Controls704(converter, self.add(704))
        if storage:
            wh = 1000 * storage.capacity_kwh
            self._storage = self.add(713)
            self._storage.put(WH_SF=exponent_for(wh), Pct_SF=-2, WHRtg=wh, SoH=100, Sta=0)
        return controls

    def _add_pack(self) -> None:
        assert self._converter.storage is not None
        watts, wh = 1000 * self._converter.storage.power_kw, 1000 * self._converter.storage.capacity_kwh
        pack = self._pack = self.add(802)
        pack.put(WHRtg_SF=exponent_for(wh), WHRtg=wh, AHRtg_SF=0, AHRtg=wh / _BATTERY_VOLTS, SoC_SF=-2)
        pack.put(
            WChaDisChaMax_SF=exponent_for(watts),
            WChaRteMax=watts,
            WDisChaRteMax=watts,
            V_SF=0,
            V=_BATTERY_VOLTS,
        )
        pack.put(LocRemCtl=0, Typ=4, State=3, Evt1=0, Evt2=0, A_SF=exponent_for(watts / _BATTERY_VOLTS, -2))

    def measure(self, faults: Faults, blank: bool) -> None:
        converter, block = self._converter, self._ac
        if blank:
            block.clear()
            block.put(**{"InvSt": _FAULT - 1} if self._is_700 else {"St": _FAULT})
            return
        watts = 1000 * self._instrument.power(converter.p_kw, faults)
        var = 1000 * self._instrument.reactive(converter.q_kvar, faults)
        (self._measure_701 if self._is_700 else self._measure_100)(watts, var, faults)
        if converter.asleep and faults.night == "blank":
            names = (
                "W",
                "VA",
                "VAr",
                "Var",
                "PF",
                "Hz",
                "A",
                "LNV",
                "PhVphA",
                "PhVphB",
                "PhVphC",
                "St",
                "InvSt",
            )
            block.put(**dict.fromkeys(names))
        block.spoil(faults, "TotWh_SF" if self._is_700 else "WH_SF")
        if converter.storage:
            self._measure_storage(faults)

    def _measure_100(self, watts: float, var: float, faults: Faults) -> None:
        block, volts, va = self._ac, self._grid.terminal_volts, math.hypot(watts, var)
        amps, scale = va / volts if volts else 0.0, self.power_exponent([va], faults)
        block.put(W_SF=scale, W=watts, VAr_SF=scale, VAr=var, VA_SF=scale, VA=va, St=self._state(faults))
        block.put(A_SF=exponent_for(amps, -2), A=amps, V_SF=-1, Hz_SF=-2, Hz=self._instrument.hz())
        block.put(WH_SF=0, WH=self._energy_wh(faults), Tmp_SF=0, TmpCab=40, Evt1=0, Evt2=0)
        for phase in "ABC"[: self._phases]:
            block.put(**{f"PhVph{phase}": volts, f"Aph{phase}": amps / self._phases})
        self._status.put(VArAval=1000 * self._controls.available_kvar)

    def _measure_701(self, watts: float, var: float, faults: Faults) -> None:
        block, volts, va = self._ac, self._grid.terminal_volts, math.hypot(watts, var)
        scale = self.power_exponent([va], faults)
        block.put(
            W_SF=scale, W=watts, Var_SF=scale, Var=var, VA_SF=scale, VA=va, ACType=self._phases - 1, ConnSt=1
        )
        block.put(St=int(not self._converter.asleep), InvSt=max(self._state(faults) - 1, 0))
        block.put(
            V_SF=-1,
            LNV=volts,
            Hz_SF=-2,
            Hz=self._instrument.hz(),
            TotWh_SF=0,
            TotWhInj=self._energy_wh(faults),
        )
        for number in range(1, self._phases + 1):
            block.put(**{f"WL{number}": watts / self._phases, f"VL{number}": volts})

    def _measure_storage(self, faults: Faults) -> None:
        converter = self._converter
        watts, percent = 1000 * self._instrument.power(converter.battery_kw, faults), 100 * converter.soc
        moving = _DISCHARGING if watts > 10 else _CHARGING if watts < -10 else _HOLDING
        state = (
            0 if faults.blank_states else _FULL if converter.is_full else _EMPTY if percent <= 0 else moving
        )
        scale = self.power_exponent([watts, 1000 * converter.pv_kw], faults)
        self._storage.put(ChaState=percent, ChaSt=state, SoC=percent, WHAvail=1000 * converter.stored_kwh)
        self._pack.put(SoC=percent, ChaSt=state, W_SF=scale, W=watts, A=watts / _BATTERY_VOLTS)
        self._strings.put(DCW_SF=scale, DCW1=1000 * converter.pv_kw, DCW2=max(-watts, 0), DCW3=max(watts, 0))

    def _state(self, faults: Faults) -> int:
        converter = self._converter
        if faults.blank_states:
            return 0
        throttled = (
            converter.p_kw > converter.limit_kw - 0.01 and converter.pv_kw < converter.available_kw - 0.01
        )
        return _ASLEEP if converter.asleep else _THROTTLED if throttled else _TRACKING

    def _energy_wh(self, faults: Faults) -> float:
        return 0.0 if faults.counters_reset else 1000 * self._converter.pv_kwh

    def read(self, table: Table, address: int, count: int, faults: Faults) -> list[int]:
        words = super().read(table, address, count, faults)
        if faults.limit_reads_zero:
            for index, word in self._controls.zero_limit_words().items():
                if 0 <= (position := self.base_address + index - address) < count:
                    words[position] = word
        return words

    def write(self, address: int, words: Sequence[int], faults: Faults) -> None:
        self._controls.write(self.words, self.index(address, len(words)), words, faults)
        self.next_lapse_s = self._controls.next_lapse_s

    def orders(self) -> Orders:
        return self._controls.orders()

    def advance(self, dt_s: float, faults: Faults) -> bool:
        lapsed = self._controls.advance(dt_s, faults)
        self.next_lapse_s = self._controls.next_lapse_s
        return lapsed

    def reset(self) -> None:
        self._controls.reset()
        self.next_lapse_s = math.inf
