"""A certificate authority in memory: its key, and the certificates and lists that it signs."""

from __future__ import annotations

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes
from cryptography.x509.oid import ExtendedKeyUsageOID

from walkfit_core.wire.tls.identity import (
    OPERATOR_UNIT,
    Identity,
)
from walkfit_core.wire.tls.revocation_list import RevocationList

AUTHORITY_LIFE = timedelta(days=20 * 365)

#: A certificate is valid from this long before it is issued, for devices whose clocks are behind.
_BACKDATING = timedelta(days=1)


@dataclass(frozen=True)
class Authority:
    """A fleet's certificate authority, with its latest revocation list."""

    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey
    revoked: RevocationList = field(default_factory=RevocationList)

    @classmethod
    def create(cls) -> Authority:
        key = new_key()
        name = subject_of(f"walkfit fleet {secrets.token_hex(4)}")
        draft = _draft(name, key.public_key(), datetime.now(UTC) + AUTHORITY_LIFE, authority=True)
        return cls(draft.issuer_name(name).sign(key, hashes.SHA256()), key)

    def certify(
        self, name: str, key: CertificatePublicKeyTypes, until: datetime, *, operator: bool = False
    ) -> x509.Certificate:
        """Sign a certificate that binds `name` to a public key.

        The name is both the common name, which a server reads, and a DNS name, which a client matches.
        """
        uses = [*([] if operator else [ExtendedKeyUsageOID.SERVER_AUTH]), ExtendedKeyUsageOID.CLIENT_AUTH]
        subject = subject_of(name, operator=operator)
        dns_names = map(x509.DNSName, [name, *self.revoked.aliases(name)])
        return (
            _draft(subject, key, min(until, self.certificate.not_valid_after_utc), authority=False)
            .issuer_name(self.certificate.subject)
            .add_extension(x509.SubjectAlternativeName(dns_names), critical=False)
            .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
            .add_extension(
                x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key()), critical=False
            )
            .sign(self.key, hashes.SHA256())
        )

    def enrol(self, name: str, until: datetime, *, operator: bool = False) -> Identity:
        """Make a new key for `name`, and return it with its certificate."""
        key = new_key()
        certificate = self.certify(name, key.public_key(), until, operator=operator)
        return Identity(to_pem(self.certificate), to_pem(certificate), to_pem(key))

    def revoking(self, names: Sequence[str], serials: Sequence[int] = ()) -> Authority:
        """Return a copy whose list also revokes every certificate issued so far to `names`."""
        return replace(self, revoked=self.revoked.extended(names, serials, self.certificate, self.key))


def _draft(
    subject: x509.Name, key: CertificatePublicKeyTypes, until: datetime, *, authority: bool
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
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
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(datetime.now(UTC) - _BACKDATING)
        .not_valid_after(until)
        .add_extension(x509.BasicConstraints(authority, 0 if authority else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )


def new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def subject_of(name: str, *, operator: bool = False) -> x509.Name:
    role = [x509.NameAttribute(x509.NameOID.ORGANIZATIONAL_UNIT_NAME, OPERATOR_UNIT)] if operator else []
    return x509.Name([*role, x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])


def to_pem(item: x509.Certificate | ec.EllipticCurvePrivateKey) -> bytes:
    if isinstance(item, x509.Certificate):
        return item.public_bytes(serialization.Encoding.PEM)
    return item.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
