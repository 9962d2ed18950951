"""What a real mosquitto lets each certificate do.

mosquitto acknowledges a forbidden message and drops it. So each test of a refusal sends an allowed
message afterwards, and looks at what arrived before that one.
"""

import shutil
import signal
import socket
import ssl
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

import pytest

from gridfence_shared.messages import MAX_MESSAGE_BYTES
from gridfence_shared.mqtt import Link, MqttSettings
from gridfence_shared.topics import Channel, every_site, topic
from tests.support.mosquitto import Mosquitto
from tests.support.processes import wait_until
from tests.support.trust import Trust, central, site

ANN, BOB, CENTRAL = site("ann"), site("bob"), central()
FROM_SITES = [Channel.ACK, Channel.TELEMETRY, Channel.REQUEST, Channel.STATUS]
TO_SITES = [Channel.ENVELOPES, Channel.LEASE, Channel.RECEIPT]
CONNECT = b"\x10\x0d\x00\x04MQTT\x04\x02\x00\x3c\x00\x01x"
ACCEPTED = b"\x20\x02\x00\x00"


class Client:
    def __init__(self, settings, client_id, filters, group, will):
        self.heard = []
        self.connections = 0
        self.link = Link(settings, client_id, will=will, on_connect=self._count)
        for topic_filter in filters:
            self.link.subscribe(topic_filter, lambda m: self.heard.append((m.topic, m.payload)), group)

    def _count(self):
        self.connections += 1

    def send(self, name, payload=b"x", **options):
        wait_until(self.link.publish(name, payload, **options).is_published)

    def topics_up_to(self, last):
        wait_until(lambda: last in dict(self.heard), what=last)
        return [name for name, _ in self.heard]


@pytest.fixture
def trust(tmp_path, need_program):
    need_program("mosquitto")
    trust = Trust(tmp_path, ANN, BOB)
    with trust.broker:
        yield trust


@pytest.fixture
def connect(trust):
    with ExitStack() as stack:

        def connect(holder, *filters, client_id="any", group="", will=None):
            client = Client(trust.mqtt(holder), client_id, filters, group, will)
            assert stack.enter_context(client.link).wait_connected(30)
            return client

        yield connect


def admitted(settings, *, certificate=True):
    """Whether the broker accepts an MQTT connection, asked without any of our own client code."""
    context = ssl.create_default_context(cafile=settings.ca)
    context.verify_flags |= ssl.VERIFY_X509_STRICT  # The default from Python 3.13.
    if certificate:
        context.load_cert_chain(settings.cert, settings.key)
    with socket.create_connection((settings.host, settings.port), timeout=30) as plain:
        try:
            with context.wrap_socket(plain, server_hostname=settings.host) as secure:
                secure.sendall(CONNECT)
                return secure.recv(4) == ACCEPTED
        except ssl.SSLCertVerificationError:
            raise
        except (ssl.SSLError, ConnectionError):
            return False


def reload(trust):
    before = trust.broker.log.read_text().count("Reloading config")
    trust.broker.send_signal(signal.SIGHUP)
    wait_until(lambda: trust.broker.log.read_text().count("Reloading config") > before)


@pytest.mark.parametrize("name", ["cy", "12 High St/2", "+", "#", "%u", "Zoë", "..", "central%%main"])
def test_a_site_enrolled_while_the_broker_runs_uses_its_own_topics_and_no_others(trust, connect, name):
    with trust.authority() as authority:
        authority.enrol([site(name)], days=1)
    operator, home = connect(CENTRAL, "#"), connect(site(name), "#")

    for channel in Channel:
        home.send(topic("ann", channel))
    for channel in FROM_SITES:
        home.send(topic(name, channel))
    assert operator.topics_up_to(topic(name, Channel.STATUS)) == [topic(name, c) for c in FROM_SITES]

    for channel in TO_SITES:
        operator.send(topic("ann", channel))
        operator.send(topic(name, channel))
    assert home.topics_up_to(topic(name, Channel.RECEIPT)) == [topic(name, c) for c in TO_SITES]
    assert operator.connections == 1


def test_a_site_cannot_read_anothers_messages_live_or_retained(connect):
    operator, ann = connect(CENTRAL), connect(ANN)
    operator.send(topic("ann", Channel.ENVELOPES), retain=True)
    ann.send(topic("ann", Channel.REQUEST), retain=True)

    bob = connect(BOB, "#", "$SYS/#", *(topic("ann", channel) for channel in Channel))
    ann.send(topic("ann", Channel.TELEMETRY))
    operator.send(topic("bob", Channel.RECEIPT))

    assert bob.topics_up_to(topic("bob", Channel.RECEIPT)) == [topic("bob", Channel.RECEIPT)]


def test_a_site_cannot_publish_envelopes_leases_or_receipts_even_its_own(connect):
    operator, ann = connect(CENTRAL, "#"), connect(ANN)
    for channel in TO_SITES:
        ann.send(topic("ann", channel), retain=True)
    ann.send(topic("ann", Channel.ACK))

    assert operator.topics_up_to(topic("ann", Channel.ACK)) == [topic("ann", Channel.ACK)]


def test_a_last_will_is_held_to_the_same_rules(connect):
    operator = connect(CENTRAL, "#")
    for holder, will in ((BOB, topic("ann", Channel.ENVELOPES)), (ANN, topic("ann", Channel.STATUS))):
        client = connect(holder, will=(will, "gone"))
        client.link.publish(topic(holder.name, Channel.ACK), bytes(2 * MAX_MESSAGE_BYTES))  # Gets it cut off.
        wait_until(lambda client=client: client.link.problem or client.connections > 1)

    assert set(operator.topics_up_to(topic("ann", Channel.STATUS))) == {topic("ann", Channel.STATUS)}


def test_central_cannot_forge_a_sites_telemetry(connect):
    operator = connect(CENTRAL, "#")
    operator.send(topic("ann", Channel.TELEMETRY))
    operator.send(topic("ann", Channel.RECEIPT))

    assert operator.topics_up_to(topic("ann", Channel.RECEIPT)) == [topic("ann", Channel.RECEIPT)]


def test_the_largest_schedule_gets_through(connect):
    ann = connect(ANN, "#")
    connect(CENTRAL).send(topic("ann", Channel.ENVELOPES), bytes(MAX_MESSAGE_BYTES))

    assert len(wait_until(lambda: ann.heard)[0][1]) == MAX_MESSAGE_BYTES


@pytest.mark.parametrize("victim", [ANN, CENTRAL])
def test_a_site_cannot_evict_another_client_by_taking_its_id(trust, connect, victim):
    first = connect(victim, client_id=victim.common_name)
    connect(BOB, client_id=victim.common_name)
    first.send(topic("ann", Channel.ACK))

    assert first.connections == 1
    assert "already connected" not in trust.broker.log.read_text()


def test_ingest_workers_share_telemetry_and_a_site_that_guesses_at_their_group_takes_none(trust, connect):
    with trust.authority() as authority:
        authority.enrol([central("second")], days=1)
    reload(trust)
    everything, group = every_site(Channel.TELEMETRY), trust.settings.ingest_group
    workers = [connect(holder, everything, group=group) for holder in (CENTRAL, central("second"))]
    bob, ann = connect(BOB, everything, group="gridfence"), connect(ANN)

    for number in range(12):
        ann.send(topic("ann", Channel.TELEMETRY), str(number))

    wait_until(lambda: sum(len(worker.heard) for worker in workers) == 12)
    assert [len(worker.heard) for worker in workers] == [6, 6]
    assert bob.heard == []
    assert group not in trust.broker.log.read_text()


def test_a_missing_certificate_is_refused(trust):
    assert admitted(trust.mqtt(ANN))
    assert not admitted(trust.mqtt(ANN), certificate=False)


def test_plain_mqtt_is_refused(trust):
    with Link(MqttSettings(port=trust.settings.port), "ann") as link:
        wait_until(lambda: link.problem != "not connected yet")
        assert not link.connected


def test_another_authoritys_certificate_is_refused(trust, tmp_path):
    foreign = Trust(tmp_path / "foreign", ANN).mqtt(ANN)

    assert not admitted(trust.mqtt(ANN).model_copy(update={"cert": foreign.cert, "key": foreign.key}))


def test_an_expired_certificate_is_refused_until_it_is_renewed(trust):
    with trust.authority(datetime.now(UTC) - timedelta(days=31)) as authority:
        authority.enrol([site("old")], days=30)
    assert not admitted(trust.mqtt(site("old")))

    with trust.authority() as authority:
        authority.renew([site("old")], days=30)
    assert admitted(trust.mqtt(site("old")))


def test_revocation_refuses_the_certificates_from_before_and_after_a_renewal(trust, tmp_path):
    earlier = trust.mqtt(ANN).model_copy(update={"cert": shutil.copy(trust.mqtt(ANN).cert, tmp_path)})
    with trust.authority() as authority:
        authority.renew([ANN], days=30)
    assert admitted(earlier)

    with trust.authority() as authority:
        authority.revoke([ANN])
    reload(trust)

    assert not admitted(earlier)
    assert not admitted(trust.mqtt(ANN))
    assert admitted(trust.mqtt(BOB))


def test_revocations_within_one_second_all_count(trust):
    now = datetime.now(UTC)
    for holder in (ANN, BOB, CENTRAL):
        with trust.authority(now) as authority:
            authority.revoke([holder])
        reload(trust)
        assert not admitted(trust.mqtt(holder))


def test_a_reload_silences_a_revoked_site_that_is_already_connected(trust, connect):
    operator, ann, bob = connect(CENTRAL, every_site(Channel.ACK)), connect(ANN, "#"), connect(BOB)
    with trust.authority() as authority:
        authority.revoke([ANN])
    reload(trust)

    operator.send(topic("ann", Channel.ENVELOPES))
    ann.send(topic("ann", Channel.ACK))
    bob.send(topic("bob", Channel.ACK))

    assert operator.topics_up_to(topic("bob", Channel.ACK)) == [topic("bob", Channel.ACK)]
    assert ann.heard == []


def test_a_site_enrolled_again_works_and_its_stolen_key_does_not(trust, connect, tmp_path):
    stolen = trust.mqtt(ANN)
    stolen = stolen.model_copy(update={k: shutil.copy(getattr(stolen, k), tmp_path) for k in ("cert", "key")})
    with trust.authority() as authority:
        authority.revoke([ANN])
        authority.enrol([ANN], days=30)
    trust.broker.kill()
    trust.broker.start()

    assert not admitted(stolen)
    operator = connect(CENTRAL, "#")
    connect(ANN).send(topic("ann", Channel.ACK))
    assert operator.topics_up_to(topic("ann", Channel.ACK))


def test_a_revocation_list_untouched_for_ten_years_locks_nobody_out(tmp_path, need_program):
    need_program("mosquitto")
    trust = Trust(tmp_path, ANN, created=datetime.now(UTC) - timedelta(days=3650))
    with trust.broker:
        assert admitted(trust.mqtt(ANN))


@pytest.mark.parametrize("impostor", ["another authority", "another host", "a site"])
def test_an_edge_refuses_a_broker_that_it_does_not_trust(tmp_path, need_program, impostor):
    need_program("mosquitto")
    posing = site("localhost")  # Its certificate's name is the very host that the edge asks for.
    trust = Trust(tmp_path, ANN, posing)
    bundle, role = {
        "another authority": (Trust(tmp_path / "other", hosts=("localhost",)).folder / "broker", "broker"),
        "another host": (trust.folder / "broker", "broker"),
        "a site": (trust.bundle(posing), "site"),
    }[impostor]
    extra = f"certfile {bundle}/{role}.crt\nkeyfile {bundle}/{role}.key"

    with Mosquitto(tmp_path, extra=extra) as broker:
        settings = trust.mqtt(ANN).model_copy(update={"host": "localhost", "port": broker.port})
        with Link(settings, "ann") as link:
            wait_until(lambda: link.problem != "not connected yet")
            assert not link.connected
        with pytest.raises(ssl.SSLCertVerificationError):
            admitted(settings)
