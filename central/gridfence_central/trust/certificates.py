"""Making X.509 certificates and revocation lists. Nothing here touches a file or reads the clock."""

import ipaddress
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from gridfence_central.trust.holders import Holder, Role

PrivateKey = ec.EllipticCurvePrivateKey
PublicKey = ec.EllipticCurvePublicKey | rsa.RSAPublicKey

AUTHORITY_LIFE = timedelta(days=20 * 365)
_CLOCK_SKEW = timedelta(days=1)  # A gateway or broker whose clock is behind must not refuse a new file.


@dataclass(frozen=True)
class Signer:
    """The authority's certificate and key."""

    certificate: x509.Certificate
    key: PrivateKey

    @classmethod
    def generate(cls, now: datetime) -> "Signer":
        key = new_key()
        name = _name(
            "authority%%gridfence"
        )  # Were a site to share it, OpenSSL would take that as self-issued.
        builder = (
            _builder(name, key.public_key(), now, now + AUTHORITY_LIFE)
            .issuer_name(name)
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .add_extension(_key_usage(authority=True), critical=True)
        )
        return cls(builder.sign(key, hashes.SHA256()), key)

    def certify(
        self, holder: Holder, key: PublicKey, now: datetime, days: int, hosts: Sequence[str]
    ) -> x509.Certificate:
        """Only the broker's certificate names `hosts` or may serve, so no client can pose as the broker."""
        serves = holder.role is Role.BROKER
        purpose = ExtendedKeyUsageOID.SERVER_AUTH if serves else ExtendedKeyUsageOID.CLIENT_AUTH
        expires = min(now + timedelta(days=days), self.certificate.not_valid_after_utc)
        builder = (
            _builder(_name(holder.common_name), key, now, expires)
            .issuer_name(self.certificate.subject)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(_key_usage(authority=False), critical=True)
            .add_extension(x509.ExtendedKeyUsage([purpose]), critical=False)
            .add_extension(self._identifier(), critical=False)
        )
        if serves:
            builder = builder.add_extension(x509.SubjectAlternativeName(map(_address, hosts)), critical=False)
        return builder.sign(self.key, hashes.SHA256())

    def revocation_list(
        self, revoked: Iterable[tuple[int, datetime]], now: datetime
    ) -> x509.CertificateRevocationList:
        """The list of these serial numbers and times of revocation.

        It lasts as long as the authority: once a list has expired, mosquitto refuses every client.
        """
        entries = [
            x509.RevokedCertificateBuilder().serial_number(serial).revocation_date(at).build()
            for serial, at in revoked
        ]
        return (
            x509.CertificateRevocationListBuilder(revoked_certificates=entries)
            .issuer_name(self.certificate.subject)
            .last_update(now - _CLOCK_SKEW)
            .next_update(self.certificate.not_valid_after_utc)
            .add_extension(self._identifier(), critical=False)
            .add_extension(x509.CRLNumber(len(entries)), critical=False)
            .sign(self.key, hashes.SHA256())
        )

    def _identifier(self) -> x509.AuthorityKeyIdentifier:
        return x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())


def new_key() -> PrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def requested_key(request: bytes) -> PublicKey:
    """The key of a PEM signing request, or a `ValueError`. The names and rights it asks for are ignored."""
    try:
        parsed = x509.load_pem_x509_csr(request)
    except ValueError:
        raise ValueError("not a certificate signing request in PEM form") from None
    if not parsed.is_signature_valid:
        raise ValueError("the request was not signed with its own key")
    return strong_key(parsed)


def strong_key(source: x509.Certificate | x509.CertificateSigningRequest) -> PublicKey:
    key = source.public_key()
    if isinstance(key, rsa.RSAPublicKey) and key.key_size >= 2048:
        return key
    if isinstance(key, ec.EllipticCurvePublicKey) and isinstance(key.curve, ec.SECP256R1 | ec.SECP384R1):
        return key
    raise ValueError("the key must be P-256, P-384, or RSA of at least 2048 bits")


def pem(item: x509.Certificate | x509.CertificateRevocationList) -> str:
    return item.public_bytes(serialization.Encoding.PEM).decode()


def key_pem(key: PrivateKey, passphrase: str | None = None) -> str:
    encryption = (
        serialization.BestAvailableEncryption(passphrase.encode())
        if passphrase
        else serialization.NoEncryption()
    )
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, encryption
    ).decode()


def _builder(name: x509.Name, key: PublicKey, now: datetime, expires: datetime) -> x509.CertificateBuilder:
    return (
        x509.CertificateBuilder()
        .subject_name(name)
        .public_key(key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _CLOCK_SKEW)
        .not_valid_after(expires)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _address(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _key_usage(*, authority: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=not authority,
        key_cert_sign=authority,
        crl_sign=authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
