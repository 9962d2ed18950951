"""A frozen meter that thaws, and sees output fall, while the inverter still reports what it was."""

import pytest

from tests.support.gateway import Gateway, schedule

INVERTER = 1


class Stalling:
    """A transport on which the measurements of the units in `stalled` stop changing."""

    def __init__(self, transport, stalled):
        self.transport, self.stalled, self.latest = transport, stalled, {}
        self.write, self.close = transport.write, transport.close

    def read(self, unit, table, address, count):
        if unit not in self.stalled or not 40070 <= address < 40100:
            self.latest[unit, address, count] = self.transport.read(unit, table, address, count)
        return self.latest[unit, address, count]


def thawing(folder, home, load_shares=None, **tables):
    """A site with a limit of zero at the moment of the thaw, and the units that are then stalled."""
    stalled, home = [], home | {"meter": {"noise_kw": 0.003}}
    gateway = Gateway(folder, home, wrap=lambda to: Stalling(gateway.home.connect(to), stalled), **tables)
    gateway.home.load_shares = load_shares or gateway.home.load_shares
    gateway.central.issue(schedule(0))
    gateway.boot().run(20)
    stalled[:] = [gateway.site.meter.unit]
    assert any(gateway.run(1) and gateway.edge.state == "meter-frozen" for _ in range(15))
    stalled[:] = [INVERTER]
    return gateway, stalled


@pytest.mark.parametrize("stall_s", [2, 20])
def test_nothing_is_exported_and_the_site_recovers(tmp_path, stall_s):
    gateway, stalled = thawing(tmp_path, {"load_kw": 3})
    exports_kw = gateway.run(stall_s)
    stalled.clear()
    exports_kw += gateway.run(40)

    assert max(exports_kw) < 0.05
    assert (exports_kw[-1], gateway.edge.state) == (pytest.approx(0, abs=0.1), "normal")


def test_nor_when_another_inverter_goes_offline_meanwhile(tmp_path):
    gateway, _ = thawing(tmp_path, {"load_kw": 4, "inverter": [{"rated_kw": 8}, {"rated_kw": 1}]})
    exports_kw = gateway.run(6)
    gateway.home.devices["inverter2"].switch(offline=True)
    assert max(exports_kw + gateway.run(20)) < 0.05


def test_nor_on_the_lightest_phase_when_that_is_what_counts(tmp_path):
    home = {"phases": 3, "load_kw": 9, "inverter": [{"rated_kw": 10}]}
    gateway, _ = thawing(tmp_path, home, (1, 4, 4), control={"worst_phase": True})
    for _ in range(25):
        gateway.run(1)
        assert max(gateway.home.phases_kw) < 0.05
