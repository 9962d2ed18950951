"""Enrolling, renewing and revoking. An authority is a folder: its key, its register and the bundles."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from gridfence_central.trust import mosquitto
from gridfence_central.trust.certificates import (
    PrivateKey,
    PublicKey,
    Signer,
    key_pem,
    new_key,
    pem,
    requested_key,
    strong_key,
)
from gridfence_central.trust.holders import BROKER, Holder, Role
from gridfence_central.trust.mosquitto import BrokerSettings
from gridfence_central.trust.register import Register, Standing, open_register
from gridfence_shared.config import did_you_mean
from gridfence_shared.errors import InputError
from gridfence_shared.files import write_text
from gridfence_shared.text import read_bytes, read_text

PASSPHRASE_VARIABLE = "GRIDFENCE_CA_PASSPHRASE"

_PRIVATE = 0o600
_REGISTER = "register.db"
_MAX_PEM_BYTES = 100_000


class Authority:
    """Get one from `open_authority`. Each method checks all of its holders before it changes anything."""

    def __init__(self, folder: Path, register: Register, signer: Signer, now: datetime) -> None:
        self._folder, self._register, self._signer, self._now = folder, register, signer, now
        self.broker_changed = False
        """Whether the broker's bundle has to be installed again."""

    def standings(self) -> list[Standing]:
        return self._register.standings()

    def enrol(self, holders: Sequence[Holder], days: int, request: Path | None = None) -> list[Standing]:
        """Write a bundle for each holder, with a new key unless a signing `request` brings its own."""
        if request and len(holders) != 1:
            raise InputError(request, "one request serves one holder", "Give one name.")
        own_key = _read_request(request) if request else None
        returning = self._check_new(holders)
        issued = [self._certify(h, own_key or self._write_key(h), days) for h in holders]
        if own_key:  # A key left from an earlier enrolment would not match.
            self._key_path(holders[0]).unlink(missing_ok=True)
        if returning or any(holder.role is not Role.SITE for holder in holders):
            self._write_broker_rules()
        return issued

    def renew(self, holders: Sequence[Holder], days: int) -> list[Standing]:
        """Certify the same keys again, so no secret has to travel. Earlier certificates stay valid."""
        for holder in holders:
            if self._standing(holder).revoked:
                raise InputError(holder.label, "it is revoked", "Enrol it again, which gives it a new key.")
        self.broker_changed |= BROKER in holders
        return [self._certify(h, strong_key(self._register.certificate(h)), days) for h in holders]

    def revoke(self, holders: Sequence[Holder]) -> list[Standing]:
        if BROKER in holders:
            raise InputError(BROKER.label, "clients check no revocation list", "Create a new authority.")
        revoked = [replace(self._standing(holder), revoked=True) for holder in holders]
        for holder in holders:
            self._register.revoke(holder, self._now)
        self._write_broker_rules()
        return revoked

    def move_broker(
        self, days: int, hosts: Sequence[str] = (), port: int | None = None, folder: str | None = None
    ) -> Standing:
        """Write the broker's bundle afresh, with a new key and with any of these settings changed."""
        old = self._register.broker()
        self._register.set_broker(
            replace(old, hosts=tuple(hosts) or old.hosts, port=port or old.port, folder=folder or old.folder)
        )
        standing = self._certify(BROKER, self._write_key(BROKER), days)
        self._write_broker_rules()
        return standing

    def _check_new(self, holders: Sequence[Holder]) -> bool:
        """Refuse a name that is taken. True if any of them was revoked, and so is barred at the broker."""
        returning = False
        seen = set()
        for holder in holders:
            if (folded := (holder.role, holder.name.casefold())) in seen:
                raise InputError(holder.label, "named twice", "Give each name once.")
            seen.add(folded)
            for known in self._register.namesakes(holder):
                if not known.revoked:
                    mend = "Renew it, or to replace its key, revoke it and enrol it again."
                    raise InputError(holder.label, f"already enrolled as {known.holder.name!r}", mend)
                returning = True
        return returning

    def _standing(self, holder: Holder) -> Standing:
        for standing in self._register.namesakes(holder):
            if standing.holder == holder:
                return standing
        names = [known.holder.name for known in self.standings() if known.holder.role is holder.role]
        raise InputError(holder.label, "not enrolled", did_you_mean(holder.name, names) if names else "")

    def _certify(self, holder: Holder, key: PublicKey, days: int) -> Standing:
        if self._signer.certificate.not_valid_after_utc <= self._now:
            raise InputError(self._folder, "the authority has expired", "Create a new one.")
        broker = self._register.broker()
        certificate = self._signer.certify(holder, key, self._now, days, broker.hosts)
        self._register.add(holder, certificate)
        bundle = self._bundle(holder)
        write_text(bundle / "ca.crt", pem(self._signer.certificate))
        write_text(bundle / f"{holder.role}.crt", pem(certificate))
        if holder != BROKER:
            write_text(bundle / "mqtt.toml", mosquitto.client_settings(holder, broker), _PRIVATE)
        return Standing(holder, certificate.not_valid_after_utc)

    def _write_key(self, holder: Holder) -> PublicKey:
        key = new_key()
        write_text(self._key_path(holder), key_pem(key), _PRIVATE)
        return key.public_key()

    def _write_broker_rules(self) -> None:
        standings = self.standings()
        centrals = [s.holder for s in standings if s.holder.role is Role.CENTRAL and not s.revoked]
        revoked = [s.holder for s in standings if s.revoked]
        revocations = self._signer.revocation_list(self._register.revoked_serials(), self._now)
        bundle = self._bundle(BROKER)
        write_text(bundle / "crl.pem", pem(revocations))
        write_text(bundle / "acl", mosquitto.access_list(centrals, revoked), _PRIVATE)
        write_text(bundle / "mosquitto.conf", mosquitto.configuration(self._register.broker()))
        self.broker_changed = True

    def _key_path(self, holder: Holder) -> Path:
        return self._bundle(holder) / f"{holder.role}.key"

    def _bundle(self, holder: Holder) -> Path:
        bundle = self._folder / holder.bundle
        bundle.mkdir(0o700, parents=True, exist_ok=True)
        return bundle


def create_authority(
    folder: Path, broker: BrokerSettings, now: datetime, days: int, passphrase: str | None = None
) -> list[Standing]:
    """A new authority, with bundles for the broker and for a first central process named "main"."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        mend = "Name a new folder with --dir. Replacing an authority locks out every site that it enrolled."
        raise InputError(folder, "already exists", mend)
    folder = folder.resolve()
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:  # So that it is whole or absent.
        draft = Path(scratch, "authority")
        draft.mkdir(0o700)
        signer = Signer.generate(now)
        write_text(draft / "ca.key", key_pem(signer.key, passphrase), _PRIVATE)
        write_text(draft / "ca.crt", pem(signer.certificate))
        with open_register(draft / _REGISTER, create=True) as register:
            register.set_broker(broker)
            holders = [BROKER, Holder(Role.CENTRAL, "main")]
            issued = Authority(draft, register, signer, now).enrol(holders, days)
        draft.replace(folder)
    return issued


@contextmanager
def open_authority(folder: Path, now: datetime, passphrase: str | None = None) -> Iterator[Authority]:
    with open_register(_register_path(folder)) as register:
        yield Authority(folder, register, _read_signer(folder, passphrase), now)


def read_standings(folder: Path) -> list[Standing]:
    """Every holder's latest certificate. This needs neither the authority's key nor its passphrase."""
    with open_register(_register_path(folder)) as register:
        return register.standings()


def _register_path(folder: Path) -> Path:
    if not (folder / _REGISTER).is_file():
        mend = "Name its folder with --dir, or create one with `gridfence enrol init`."
        raise InputError(folder, "there is no authority here", mend)
    return folder / _REGISTER


def _read_signer(folder: Path, passphrase: str | None) -> Signer:
    key_data, certificate_data = (read_bytes(folder / name, _MAX_PEM_BYTES) for name in ("ca.key", "ca.crt"))
    locked = b"ENCRYPTED PRIVATE KEY" in key_data
    try:
        key = load_pem_private_key(key_data, passphrase.encode() if locked and passphrase else None)
        certificate = x509.load_pem_x509_certificate(certificate_data)
    except (TypeError, ValueError):
        mend = (
            f"Set {PASSPHRASE_VARIABLE} to the key's passphrase." if locked else "Restore them from a backup."
        )
        raise InputError(folder, "ca.key and ca.crt cannot be opened", mend) from None
    if not isinstance(key, PrivateKey) or key.public_key() != certificate.public_key():
        raise InputError(folder, "ca.key is not the key of ca.crt", "Restore them from one backup.")
    return Signer(certificate, key)


def _read_request(path: Path) -> PublicKey:
    text = read_text(path, _MAX_PEM_BYTES)
    try:
        return requested_key(text.encode())
    except ValueError as error:
        raise InputError(path, str(error), "Make one with `openssl req -new`.") from None
