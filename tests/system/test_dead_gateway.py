"""Gateways that die and stay dead, for long enough that their devices' reversion timers run out."""

import time

import pytest

from tests.support.pilot import V_MAX_PU, Pilot
from tests.support.processes import wait_until

REVERSION_S = 30  # The default.


@pytest.mark.slow
def test_voltage_holds_while_devices_revert_after_their_gateways_die(tmp_path, need_program):
    need_program("mosquitto")
    with Pilot(
        tmp_path, ["home17", "home20", "home34", "home39"], edge={"control": {"planner": False}}
    ) as pilot:
        # At their most exposed: leaning on reactive power, with the feeder near its limit.
        wait_until(lambda: max(pilot.trace()[-1]["q_kvar"].values()) < -1.5, what="reactive power")
        wait_until(lambda: V_MAX_PU - 0.005 < pilot.trace()[-1]["v_max_pu"] < V_MAX_PU, what="full export")
        for edge in pilot.edges.values():
            edge.kill()
        died_s = time.time()

        time.sleep(3 * REVERSION_S)

        assert max(row["v_max_pu"] for row in pilot.trace() if row["at_s"] > died_s) <= V_MAX_PU
