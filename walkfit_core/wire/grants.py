"""The coordinator's signature on a charter, with which a deputy proves its commission."""

from __future__ import annotations

from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from walkfit_core.wire.coordinator_pb2 import Grant
from walkfit_core.wire.security import COORDINATOR, Security

if TYPE_CHECKING:
    from cryptography.x509 import Certificate

#: The key also signs TLS handshakes. This keeps a signature for the one from serving for the other.
_CONTEXT = b"walkfit charter 1\0"


def sign(security: Security, charter: bytes) -> Grant:
    """A grant of the serialised `charter`. Without TLS it has no signature."""
    if (identity := security.identity) is None:
        return Grant(charter=charter)
    from cryptography import x509
    from cryptography.hazmat.primitives.serialization import Encoding, load_pem_private_key

    key: Any = load_pem_private_key(identity.key, password=None)
    # The user's file may hold more than the certificate, even the key.
    certificate = x509.load_pem_x509_certificate(identity.certificate).public_bytes(Encoding.PEM)
    signature = key.sign(_CONTEXT + charter, *_scheme(key.public_key()))
    return Grant(charter=charter, signature=signature, certificate=certificate)


def signed(security: Security, grant: Grant) -> bool:
    """Whether this fleet's coordinator signed the charter of `grant`. Without TLS every grant is believed.

    A signature lapses with its certificate. It does not cover `grant.members`.
    """
    if (identity := security.identity) is None:
        return True
    from cryptography import x509
    from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm

    try:
        certificate = x509.load_pem_x509_certificate(grant.certificate)
        names = certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
        if not (
            any(_issued(certificate, by) for by in x509.load_pem_x509_certificates(identity.authority))
            and [name.value for name in names] == [COORDINATOR]
            and certificate.not_valid_before_utc <= datetime.now(UTC) <= certificate.not_valid_after_utc
        ):
            return False
        key: Any = certificate.public_key()
        key.verify(grant.signature, _CONTEXT + grant.charter, *_scheme(key))
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm, x509.InvalidVersion):
        return False
    return True


def _issued(certificate: Certificate, authority: Certificate) -> bool:
    from cryptography.exceptions import InvalidSignature

    try:
        certificate.verify_directly_issued_by(authority)
    except (ValueError, TypeError, InvalidSignature):
        return False
    return True


def _scheme(public_key: object) -> tuple[object, ...]:
    """What this kind of key takes after the data, to sign or to verify. Edwards keys take nothing."""
    from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
    from cryptography.hazmat.primitives.hashes import SHA256

    if isinstance(public_key, ec.EllipticCurvePublicKey):
        return (ec.ECDSA(SHA256()),)
    if isinstance(public_key, rsa.RSAPublicKey):
        return padding.PSS(padding.MGF1(SHA256()), padding.PSS.DIGEST_LENGTH), SHA256()
    return ()
