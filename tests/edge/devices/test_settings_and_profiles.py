import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridfence_edge.devices import open_devices
from gridfence_edge.devices.registers import Register, plan_requests
from gridfence_edge.site_file import load_site
from gridfence_shared.clock import ManualClock
from gridfence_shared.errors import InputError
from tests.support.devices import NOON, Bench

PROFILE = """
manufacturer = "Acme"
model = "Sunbox"
word_order = "low-first"
repeatable = [100, 104, 110]

[inverter]
p_kw = { address = 10, type = "float32", scale = 0.001, table = "input" }
q_kvar = { address = 12, type = "int16", scale = 0.01, table = "input" }
asleep = { address = 13, states = [1, 2], table = "input" }
rated_kw = 5.0
max_kvar = 2.0

[inverter.limit]
setpoint = { address = 100, type = "float32", scale = 0.01 }
relative = true
fallback = { address = 104, type = "float32", scale = 0.01 }
timer = { address = 106, type = "uint32" }
enable = { address = 108 }
setup = [{ address = 109, value = 4 }]

[inverter.reactive]
setpoint = { address = 110, type = "int16", scale = 0.001 }
"""


def open_site(folder, text):
    (folder / "site.toml").write_text(f'site = "a"\n{text}')
    site = load_site(folder / "site.toml")
    return open_devices(site.meter, site.inverter, site.battery, ManualClock(NOON))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_users_profile_limits_steers_q_and_falls_back(tmp_path, encoding):
    (tmp_path / "acme.toml").write_text(PROFILE, encoding=encoding)
    bench = Bench(inverter=[{"profile": str(tmp_path / "acme.toml")}])
    assert bench.run(60, limit_kw=3, q_kvar=-1, safe_kw=1) == set()
    assert (bench.pv.p_kw, bench.pv.q_kvar, bench.pv.abilities.on_silence) == (
        pytest.approx(3),
        pytest.approx(-1),
        "fallback",
    )
    bench.wait(40)
    assert bench.home.pv_kw == pytest.approx(1)
    bench.home.sun = 0
    bench.run(2)
    assert bench.pv.asleep


def test_the_shipped_hybrid_is_commanded_at_its_documented_addresses():
    bench = Bench(inverter=[{"profile": "sungrow-sh", "storage": {}}])
    bench.run(2, limit_kw=4, battery_kw=-1.5)
    device = bench["inverter1"]
    assert device.read("holding", 13049, 3) == [2, 0xAA, 1500]
    assert device.read("holding", 13088, 2) == [0xAA, 500]
    bench.battery.release()
    assert device.read("holding", 13049, 3) == [0, 0xCC, 0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("address = 10,", "adress = 10,", "Change it to 'address'"),
        ("scale = 0.001, table", "scale = 0, table", "scale cannot be 0"),
        ('"int16"', '"int12"', "type cannot be 'int12'"),
        ("states = [1, 2], ", "", "either bit or states"),
        ("address = 106", "address = 65535", "beyond address 65535"),
        ('model = "Sunbox"', 'model = "Sunbox"\nformat = 2', "format cannot be 2"),
    ],
)
def test_a_fault_in_a_profile_names_the_file_and_the_key(tmp_path, old, new, message):
    (tmp_path / "acme.toml").write_text(PROFILE.replace(old, new))
    with pytest.raises(InputError, match=f"(?s)acme.toml.*{message}"):
        open_site(tmp_path, '[[inverter]]\nhost = "pv"\nprofile = "acme.toml"')


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[meter]\nunit = 2", "either host"),
        ('[meter]\nhost = "a"\nserial = "/dev/ttyUSB0"', "either host"),
        ('[meter]\nhost = "a:502"', "holds a port"),
        ('[meter]\nhost = "a"\nprofile = "eastron"', "eastron-sdm630"),
        ('[meter]\nhost = "a"\nprofile = "mine.toml"', "no such file"),
        ('[[inverter]]\nhost = "a"\nprofile = "Eastron_SDM630"', r"no \[inverter\] table"),
        ('[[inverter]]\nhost = "a"\n[[inverter]]\nhost = "A"', "inverter1 is already at"),
        ('[[inverter]]\nhost = "a"\nname = "../x"', "not a plain name"),
        (
            '[[inverter]]\nhost = "a"\nname = "X"\n[[battery]]\nhost = "b"\nname = "x"',
            "two devices have this name",
        ),
        ('[meter]\nserial = "COM3"\n[[inverter]]\nserial = "COM3"\nbaudrate = 19200', "baudrate differs"),
    ],
)
def test_a_fault_in_a_device_table_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        open_site(tmp_path, text)


@given(
    st.lists(st.tuples(st.integers(0, 400), st.integers(-14, 14)), min_size=1),
    st.integers(16, 125),
    st.booleans(),
)
def test_a_value_always_comes_in_one_request_with_its_scale_factor(places, max_words, bridge_gaps):
    registers = [Register(at + 20, "int32", exponent_at=at + 20 + offset) for at, offset in places]
    requests = [range(at, at + size) for at, size in plan_requests(registers, max_words, bridge_gaps)]
    assert max(map(len, requests)) <= max_words
    for register in registers:
        assert any({*register.locations, register.exponent_at} <= set(request) for request in requests)
