from hypothesis import given
from hypothesis import strategies as st

from gridfence_central.web.schematic import lay_out


def test_buses_with_no_coordinates_sit_on_their_nearest_neighbour_that_has_some():
    given = [None, None, (0.0, 0.0), (5.0, 1.0), (9.0, 2.0), None]
    positions, schematic = lay_out(given, [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5)])
    assert not schematic
    assert positions == [(0, 0), (0, 0), (0, 0), (5, 1), (9, 2), (9, 2)]


def test_a_schematic_runs_to_the_right_with_a_row_for_each_spur():
    positions, schematic = lay_out([(0.0, 0.0)] * 5, [(0, 1), (1, 2), (1, 3), (3, 4)])
    assert schematic
    assert positions == [(0, 0), (1, 0), (2, 0), (2, -1), (3, -1)]


def test_a_very_long_feeder_is_no_trouble():
    positions, _ = lay_out([None] * 20_000, [(bus, bus + 1) for bus in range(19_999)])
    assert positions[-1] == (19_999, 0)


@given(st.lists(st.tuples(st.integers(0, 19), st.integers(0, 19)), max_size=40))
def test_no_two_buses_of_a_schematic_coincide_whatever_the_meshes_and_islands(links):
    positions, _ = lay_out([None] * 20, links)
    assert len(set(positions)) == 20
