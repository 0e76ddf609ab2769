"""Signing with a service's TLS key, so that a message's author can be verified after others have relayed it.

Each kind of message is signed with its own `context` prefix, for domain separation: a signature on one kind
of message, or from a TLS handshake, is not valid for another.
"""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING, Any

from walkfit_core.wire.tls import expiry
from walkfit_core.wire.tls.identity import is_issued_by, is_operators
from walkfit_core.wire.tls.security import Security

if TYPE_CHECKING:
    from cryptography.x509 import Certificate


def sign(security: Security, context: bytes, content: bytes) -> tuple[bytes, bytes]:
    """Sign `content`, and return the signature and the signer's certificate in PEM. This needs TLS."""
    from cryptography import x509
    from cryptography.hazmat.primitives.serialization import Encoding, load_pem_private_key

    identity = security.current
    assert identity is not None
    key: Any = load_pem_private_key(identity.key, password=None)
    # The user's file may hold more than the certificate, even the key.
    certificate = x509.load_pem_x509_certificate(identity.certificate).public_bytes(Encoding.PEM)
    return key.sign(context + content, *_scheme(key.public_key())), certificate


def verify(
    security: Security, signer: str, context: bytes, content: bytes, signature: bytes, certificate: bytes
) -> bool:
    """Whether this fleet's service `signer` signed `content`, with an unexpired, unrevoked certificate."""
    assert security.identity is not None
    shown = _authentic(security.identity.authority, signer, context + content, signature, certificate)
    return (
        shown is not None
        and shown.not_valid_before_utc.timestamp() <= expiry.now() <= shown.not_valid_after_utc.timestamp()
        and not security.is_revoked(certificate)
    )


@lru_cache(maxsize=256)
def _authentic(
    authority: bytes, signer: str, signed: bytes, signature: bytes, certificate: bytes
) -> Certificate | None:
    """Return the certificate if the signature, issuer and name are valid, and otherwise None.

    These checks do not depend on the time, so they are cached: each refit of a private job shows an agent the
    same signed public keys (cards).
    """
    from cryptography import x509
    from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm

    try:
        shown = x509.load_pem_x509_certificate(certificate)
        names = shown.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
        if not (
            any(is_issued_by(shown, by) for by in x509.load_pem_x509_certificates(authority))
            and [name.value for name in names] == [signer]
            and not is_operators(certificate)
        ):
            return None
        key: Any = shown.public_key()
        key.verify(signature, signed, *_scheme(key))
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm, x509.InvalidVersion):
        return None
    return shown


def _scheme(public_key: object) -> tuple[object, ...]:
    """Return the arguments that this kind of key takes after the data, to sign or verify.

    Edwards keys take none.
    """
    from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
    from cryptography.hazmat.primitives.hashes import SHA256

    if isinstance(public_key, ec.EllipticCurvePublicKey):
        return (ec.ECDSA(SHA256()),)
    if isinstance(public_key, rsa.RSAPublicKey):
        return padding.PSS(padding.MGF1(SHA256()), padding.PSS.DIGEST_LENGTH), SHA256()
    return ()
