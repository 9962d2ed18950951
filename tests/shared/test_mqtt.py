import queue

import pytest
from pydantic import ValidationError

from gridfence_shared.mqtt import Link, MqttSettings
from tests.support.processes import free_port, wait_until


def listener(broker):
    link, inbox = (
        Link(broker.settings, "listener", persistent=True, manual_ack=True),
        queue.Queue(),
    )
    link.subscribe("a", inbox.put)
    return link, inbox


def say(broker, topic, *payloads):
    with Link(broker.settings, "speaker") as speaker:
        for payload in payloads:
            speaker.publish(topic, payload).wait_for_publish(60)


def test_plain_mqtt_beyond_loopback_needs_an_explicit_setting():
    with pytest.raises(ValidationError, match="allow_plaintext"):
        MqttSettings(host="broker.example")

    assert MqttSettings(host="broker.example", allow_plaintext=True).host == "broker.example"


@pytest.mark.parametrize("host", ["broker..example", "x" * 64, "mqtt://broker", "localhost:1883", "broker "])
def test_a_host_that_could_never_be_reached_is_refused_at_once(host):
    with pytest.raises(ValidationError, match="is not a host"):
        MqttSettings(host=host, allow_plaintext=True)


@pytest.mark.parametrize("host", ["::1", "fe80::1%eth0", "broker.example.", "mäkler.example", "my_broker"])
def test_any_kind_of_name_or_address_is_a_host(host):
    assert MqttSettings(host=host, allow_plaintext=True).host == host


def test_a_link_says_why_it_cannot_connect():
    with Link(MqttSettings(port=free_port()), "early") as link:
        wait_until(lambda: link.problem == "cannot connect: Connection refused")
        assert not link.connected


def test_a_handler_that_raises_does_not_end_the_link(broker):
    link, heard = Link(broker.settings, "listener"), []
    link.subscribe("a", lambda message: heard.append(int(message.payload)))
    with link:
        assert link.wait_connected(60)
        say(broker, "a", "not a number", "2")
        assert wait_until(lambda: heard) == [2]


def test_a_late_acknowledgement_cannot_settle_another_message_with_the_same_id(broker):
    link, inbox = listener(broker)
    with link:
        assert link.wait_connected(60)
        say(broker, "a", "old")
        old = inbox.get(timeout=60)
        broker.kill()
        wait_until(lambda: not link.connected)
        broker.start()
        assert link.wait_connected(60)
        say(broker, "a", "new")
        assert inbox.get(timeout=60).mid == old.mid
        link.ack(old)
        link.publish("b", "the broker has now read all that came before").wait_for_publish(60)

    link, inbox = listener(broker)
    with link:
        assert inbox.get(timeout=60).payload == b"new"
