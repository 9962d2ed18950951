"""Whatever a device's registers hold, the control loop gets a sane reading or a `DeviceError`."""

import math
import random
from contextlib import suppress

import pytest

from gridfence_edge.devices import DeviceError
from tests.support.devices import Bench

SEEDS = 12
ODD_WORDS = [0, 1, 0x7FFF, 0x8000, 0xFFFF, 0xFFF6, 10, 0x7F7F]


@pytest.mark.parametrize("models", ["100", "110", "700"])
@pytest.mark.parametrize("hybrid", [False, True])
def test_corrupt_words_raise_nothing_else(models, hybrid, caplog):
    caplog.set_level("ERROR")
    readings = 0
    for seed in range(SEEDS):
        rng = random.Random(seed)
        kind = {"models": models}
        bench = Bench(inverter=[kind | {"storage": {}} if hybrid else kind], battery=[] if hybrid else [kind])
        for device in bench.home.devices.values():
            device.read = corrupting(device.read, rng, share=rng.choice([0.01, 0.05, 0.3]))
        for _ in range(8):
            for driver in (bench.meter, bench.inverter, bench.battery):
                with suppress(DeviceError):
                    assert math.isfinite(driver.read().p_kw)
                    readings += 1
            with suppress(DeviceError):
                bench.battery.command(rng.uniform(-5, 5), rng.choice([None, -1]))
            with suppress(DeviceError):
                limit_kw = rng.uniform(0, 5)
                in_force_kw = bench.inverter.command(limit_kw, rng.choice([None, 1]), safe_kw=1)
                assert hybrid or in_force_kw is None or in_force_kw <= limit_kw + 1e-3
            bench.wait(rng.choice([1, 70]))
    assert readings > 8 * SEEDS


def corrupting(read, rng, share):
    return lambda *request: [
        rng.choice(ODD_WORDS) if rng.random() < share else word for word in read(*request)
    ]
