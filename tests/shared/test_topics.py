import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridfence_shared.topics import Channel, parse_topic, topic


def test_an_ordinary_name_stays_as_it_is():
    assert topic("Load(7):a", Channel.ACK) == "gridfence/v1/sites/Load(7):a/ack"


@given(st.text(st.sampled_from("/+#%$\0\n 2Fé") | st.characters(codec="utf-8"), min_size=1))
def test_any_name_is_one_level_with_no_wildcard(site):
    name = topic(site, Channel.TELEMETRY)
    assert name.count("/") == 4
    assert not set(name) & set("+#\0")
    assert parse_topic(name) == (site, Channel.TELEMETRY)


@pytest.mark.parametrize("name", ["gridfence/v1/sites/%61/ack", "gridfence/v1/sites//ack", "a/ack"])
def test_a_site_has_only_one_spelling(name):
    with pytest.raises(ValueError, match="not a site's topic"):
        parse_topic(name)
