"""What a SunSpec converter makes of writes to models 123, 124 and 704, and of their reversion timers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from gridfence_simulators.devices.face import ILLEGAL_ADDRESS, ILLEGAL_VALUE, Refusal
from gridfence_simulators.devices.faults import Faults
from gridfence_simulators.devices.physics import Converter, Orders
from gridfence_simulators.devices.sunspec_bank import Block

_MOST_MODES = {"StorCtl_Mod": 3, "VArPct_Mod": 3, "VarSetMod": 4, "VarSetPri": 2}


@dataclass(eq=False)
class Function:
    """One control. Writing any of its points restarts its timer."""

    block: Block
    enable: str
    timer: str
    values: Mapping[str, str | None]  # Each setting, and the point that it reverts to.
    fallback_enable: str = ""
    remaining: str = ""
    left_s: float = math.inf
    lapsed: bool = False  # While the enable flag still shows it as on.
    latched: dict[str, float] = field(default_factory=dict)

    @property
    def mode(self) -> int:
        """The enable flag in force. A device that lacks the flag is always enabled."""
        flag = self.block.get(self.enable)
        return 0 if self.lapsed or not self.latched else 1 if flag is None else int(flag)

    def take_up(self) -> None:
        self.latched = {name: value for name in self.values if (value := self.block.get(name)) is not None}

    def restart(self) -> None:
        self.lapsed = False
        self.left_s = (self.block.get(self.timer) or math.inf) if self.mode else math.inf
        self.show_remaining()

    def lapse(self, stale_enable: bool) -> None:
        block = self.block
        block.put(
            **{name: block.get(to) for name, to in self.values.items() if to and block.get(to) is not None}
        )
        stays_on = block.get(self.fallback_enable) or 0
        self.lapsed = not stays_on
        if not stale_enable and block.get(self.enable) is not None:
            block.put(**{self.enable: stays_on})
        self.left_s = math.inf
        self.take_up()

    def show_remaining(self) -> None:
        if self.remaining:
            self.block.put(**{self.remaining: math.ceil(self.left_s) if math.isfinite(self.left_s) else 0})


class Controls(ABC):
    def __init__(self, converter: Converter, limit: Function, *others: Function) -> None:
        self._converter = converter
        self._limit = limit
        self._functions = (limit, *others)
        self._points = {
            function.block.start + point.offset + word: (function.block, name)
            for function in self._functions
            for name, point in function.block.points.items()
            for word in range(point.size)
            if point.writable and name != "WChaMax"
        }

    @property
    def next_lapse_s(self) -> float:
        return min(function.left_s for function in self._functions)

    @property
    def available_kvar(self) -> float:
        converter = self._converter
        return min(math.sqrt(max(converter.rated_kva**2 - converter.p_kw**2, 0)), converter.max_kvar)

    @abstractmethod
    def orders(self) -> Orders: ...

    @abstractmethod
    def _put_defaults(self) -> None: ...

    def reset(self) -> None:
        self._put_defaults()
        spec = self._converter.spec
        installer_kw = getattr(spec, "installer_limit_kw", None)
        percent = 100 if installer_kw is None else min(100 * installer_kw / spec.rated_kw, 100)
        self._limit.block.put(**{"WMaxLimPct": percent, self._limit.enable: installer_kw is not None})
        for function in self._functions:
            function.left_s, function.lapsed = math.inf, False
            function.take_up()
            function.show_remaining()

    def write(self, bank: list[int], start: int, words: Sequence[int], faults: Faults) -> None:
        """Take a write whole or not at all. Words for points that are not implemented are passed over."""
        known = {i: self._points[i] for i in range(start, start + len(words)) if i in self._points}
        live = {i: (block, name) for i, (block, name) in known.items() if block.get(name) is not None}
        if not live:
            raise Refusal(ILLEGAL_ADDRESS)
        before, was_on = bank[start : start + len(words)], self._limit.mode
        for index in live:
            bank[index] = words[index - start]
        if not all(_is_allowed(block, name) for block, name in live.values()):
            bank[start : start + len(words)] = before
            raise Refusal(ILLEGAL_VALUE)
        for function in self._functions:
            names = {name for block, name in live.values() if block is function.block}
            if faults.limit_reads_zero and "WMaxLimPct" in names:  # It shows as enabled, and so it is.
                function.block.put(**{self._limit.enable: 1})
            if not names.isdisjoint((function.enable, function.timer, *function.values)):
                if not (faults.needs_enable_toggle and function is self._limit and was_on):
                    function.take_up()
                if function.enable in names or not faults.timer_needs_enable:
                    function.restart()

    def advance(self, dt_s: float, faults: Faults) -> bool:
        any_lapsed = False
        for function in self._functions:
            if math.isfinite(function.left_s):
                function.left_s -= dt_s
                if function.left_s <= 1e-9:
                    function.lapse(faults.stale_enable)
                    any_lapsed = True
                function.show_remaining()
        return any_lapsed

    def zero_limit_words(self) -> dict[int, int]:
        """The words that show the limit as zero and enabled, by their place in the bank."""
        block = self._limit.block
        shown = {"WMaxLimPct": 0, self._limit.enable: 1}
        return {
            block.start + block.points[name].offset: word
            for name, word in shown.items()
            if name in block.points
        }

    def _limit_kw(self) -> float:
        limit = self._limit
        return limit.latched["WMaxLimPct"] / 100 * self._converter.spec.rated_kw if limit.mode else math.inf


def _is_allowed(block: Block, name: str) -> bool:
    value, point = block.get(name), block.points[name]
    if value is None:
        return False
    if point.kind in ("enum16", "bitfield16"):
        return value <= _MOST_MODES.get(name, 1)
    if name.endswith(("Pct", "PctRvrt", "WRte")):
        return abs(value) <= 100 + 1e-6
    return 0 < abs(value) <= 1 + 1e-6 if name in ("OutPFSet", "PFWInj.PF") else True


def _kvar_per_kw(power_factor: float) -> float:
    return math.copysign(math.tan(math.acos(min(abs(power_factor), 1))), power_factor)


class Controls123(Controls):
    def __init__(self, converter: Converter, block: Block, storage: Block) -> None:
        shares = dict.fromkeys(("VArWMaxPct", "VArMaxPct", "VArAvalPct", "VArPct_Mod"))
        self._block = block
        self._power_factor = Function(block, "OutPFSet_Ena", "OutPFSet_RvrtTms", {"OutPFSet": None})
        self._reactive = Function(block, "VArPct_Ena", "VArPct_RvrtTms", shares)
        self._battery = Function(
            storage, "StorCtl_Mod", "InOutWRte_RvrtTms", dict.fromkeys(("OutWRte", "InWRte"))
        )
        limit = Function(block, "WMaxLim_Ena", "WMaxLimPct_RvrtTms", {"WMaxLimPct": None})
        super().__init__(converter, limit, self._power_factor, self._reactive, self._battery)

    def _put_defaults(self) -> None:
        block, storage, spec = self._block, self._battery.block, self._converter.spec
        scale, timer_s = spec.control_scale, spec.reversion_s
        block.put(
            WMaxLimPct_SF=scale, WMaxLimPct_WinTms=0, WMaxLimPct_RmpTms=0, WMaxLimPct_RvrtTms=timer_s, Conn=1
        )
        block.put(OutPFSet_SF=-3, OutPFSet=1, OutPFSet_RvrtTms=timer_s, OutPFSet_Ena=0, VArPct_Ena=0)
        if self._converter.max_kvar:
            block.put(VArPct_SF=scale, VArWMaxPct=0, VArMaxPct=0, VArAvalPct=0, VArPct_Mod=0)
            block.put(VArPct_WinTms=0, VArPct_RmpTms=0, VArPct_RvrtTms=timer_s)
        storage.put(InOutWRte_SF=scale, OutWRte=100, InWRte=100, StorCtl_Mod=0, ChaGriSet=0)
        storage.put(InOutWRte_WinTms=0, InOutWRte_RmpTms=0, InOutWRte_RvrtTms=timer_s)

    def orders(self) -> Orders:
        converter, reactive, battery = self._converter, self._reactive, self._battery
        by_mode = {
            1: ("VArWMaxPct", converter.spec.rated_kw),
            2: ("VArMaxPct", converter.max_kvar),
            3: ("VArAvalPct", self.available_kvar),
        }
        name, base = by_mode.get(int(reactive.latched.get("VArPct_Mod", 1)), ("", 0.0))
        rate_kw = converter.storage.power_kw / 100 if converter.storage else 0.0
        fixed = self._power_factor.mode
        return Orders(
            limit_kw=0.0 if self._block.get("Conn") == 0 else self._limit_kw(),
            battery_low_kw=-battery.latched.get("InWRte", 100) * rate_kw if battery.mode & 1 else -math.inf,
            battery_high_kw=battery.latched.get("OutWRte", 100) * rate_kw if battery.mode & 2 else math.inf,
            grid_charging=battery.block.get("ChaGriSet") != 0,
            q_kvar=reactive.latched.get(name, 0) / 100 * base if reactive.mode and not fixed else None,
            kvar_per_kw=_kvar_per_kw(self._power_factor.latched["OutPFSet"]) if fixed else 0.0,
        )


class Controls704(Controls):
    def __init__(self, converter: Converter, block: Block) -> None:
        def function(prefix: str, reverting: Sequence[str], others: Sequence[str] = ()) -> Function:
            values = {name: f"{name}Rvrt" for name in reverting} | dict.fromkeys(others)
            return Function(
                block, f"{prefix}Ena", f"{prefix}RvrtTms", values, f"{prefix}EnaRvrt", f"{prefix}RvrtRem"
            )

        self._block = block
        self._power = function("WSet", ("WSet", "WSetPct"), ("WSetMod",))
        self._reactive = function("VarSet", ("VarSet", "VarSetPct"), ("VarSetMod", "VarSetPri"))
        self._power_factor = function("PFWInj", (), ("PFWInj.PF", "PFWInj.Ext"))
        limit = function("WMaxLimPct", ("WMaxLimPct",))
        super().__init__(converter, limit, self._power, self._reactive, self._power_factor)

    def _put_defaults(self) -> None:
        block, spec = self._block, self._converter.spec
        scale = spec.control_scale
        block.put(WMaxLimPct_SF=scale, WMaxLimPctRvrt=100, WSet_SF=0, WSetPct_SF=scale)
        block.put(WSetMod=0, WSet=0, WSetRvrt=0, WSetPct=0, WSetPctRvrt=0)
        offered = [self._limit, self._power]
        if self._converter.max_kvar:
            block.put(VarSet_SF=0, VarSetPct_SF=scale, VarSetMod=0, VarSetPri=0, PF_SF=-3)
            block.put(
                VarSet=0, VarSetRvrt=0, VarSetPct=0, VarSetPctRvrt=0, **{"PFWInj.PF": 1, "PFWInj.Ext": 0}
            )
            offered += [self._reactive, self._power_factor]
        for function in offered:
            block.put(**{function.enable: 0, function.fallback_enable: 0, function.timer: spec.reversion_s})

    def orders(self) -> Orders:
        converter, power, fixed = self._converter, self._power.latched, self._power_factor.latched
        in_watts = power.get("WSetMod", "WSet" in power)
        ac_kw = (
            power.get("WSet", 0) / 1000
            if in_watts
            else power.get("WSetPct", 0) / 100 * converter.spec.rated_kw
        )
        power_factor = fixed.get("PFWInj.PF", 1) * (-1 if fixed.get("PFWInj.Ext") else 1)
        return Orders(
            limit_kw=self._limit_kw(),
            ac_kw=ac_kw if self._power.mode else None,
            q_kvar=self._q_kvar() if self._reactive.mode and not self._power_factor.mode else None,
            kvar_per_kw=_kvar_per_kw(power_factor) if self._power_factor.mode else 0.0,
            q_first=self._reactive.latched.get("VarSetPri") != 0,
        )

    def _q_kvar(self) -> float:
        converter, values = self._converter, self._reactive.latched
        mode = int(values.get("VarSetMod", 4 if "VarSet" in values else 0))
        bases = (converter.spec.rated_kw, converter.max_kvar, self.available_kvar, converter.rated_kva)
        return values.get("VarSet", 0) / 1000 if mode == 4 else values.get("VarSetPct", 0) / 100 * bases[mode]
