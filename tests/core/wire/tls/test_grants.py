from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa

from walkfit_core.wire.coordinator_pb2 import Grant
from walkfit_core.wire.tls.grants import sign, signed
from walkfit_core.wire.tls.security import Identity, Security

PEM = serialization.Encoding.PEM


def p256():
    return ec.generate_private_key(ec.SECP256R1())


AUTHORITY = p256()


def certificate(name, key, authority, days=1):
    subject, issuer = (x509.Name.from_rfc4514_string(f"CN={each}") for each in (name, "authority"))
    now = datetime.now(UTC)
    draft = x509.CertificateBuilder(
        issuer, subject, key.public_key(), 1, now - timedelta(2), now + timedelta(days)
    )
    return draft.sign(authority, hashes.SHA256()).public_bytes(PEM)


def security(name, key=None, authority=AUTHORITY, days=1):
    key = key or p256()
    secret = key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    own = certificate(name, key, authority, days) + secret
    return Security(Identity(certificate("authority", authority, authority), own, secret))


@pytest.mark.parametrize(
    "new_key",
    [
        p256,
        lambda: ec.generate_private_key(ec.SECP384R1()),
        lambda: rsa.generate_private_key(65537, 2048),
        ed25519.Ed25519PrivateKey.generate,
        ed448.Ed448PrivateKey.generate,
    ],
)
def test_a_signature_holds_for_its_charter_alone(new_key):
    grant = sign(security("coordinator", new_key()), b"terms")
    assert signed(security("site"), grant)
    assert b"PRIVATE" not in grant.certificate
    grant.charter = b"other terms"
    assert not signed(security("site"), grant)


def test_only_the_present_coordinator_of_this_fleet_can_sign():
    borrowed = sign(security("deputy"), b"terms")
    borrowed.certificate = sign(security("coordinator"), b"terms").certificate
    for grant in (
        borrowed,
        sign(security("deputy"), b"terms"),
        sign(security("coordinator", authority=p256()), b"terms"),
        sign(security("coordinator", days=-1), b"terms"),
        sign(Security(), b"terms"),
        Grant(charter=b"terms", signature=b"x", certificate=b"x"),
    ):
        assert not signed(security("site"), grant)


def test_without_tls_nothing_is_signed_and_all_is_believed():
    assert sign(Security(), b"terms") == Grant(charter=b"terms")
    assert signed(Security(), Grant(charter=b"terms"))
