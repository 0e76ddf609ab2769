"""The format of revoked.pem: two X.509 certificate revocation lists (CRLs), with the same serial numbers.

The first is the one that walkfit enforces. It has the revoked names in an extension, whose object identifier
(OID) holds a UUID. Released services read only the first CRL, and need that OID. But a number of 128 bits is
too long for many parsers, among them Go's and that of cryptography 43. So:

- The second CRL, for other tools, has no such extension. They pass over the first, as its BEGIN marker does
  not start a line.
- cryptography never sees that OID. A stand-in of the same length takes its place in the encoded bytes.
"""

from __future__ import annotations

import base64
import re
from collections.abc import Mapping
from datetime import UTC, datetime

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding

#: The OID 2.25.92057421641606332771422557134926215382, in DER.
_NAMES_OID = bytes.fromhex("061469818ac1ced3eff0a297b380a8aeac8da285f156")

#: The stand-in: an OID under the arc reserved for examples, and its DER encoding. It is never written to a
#: file.
_STAND_IN = x509.ObjectIdentifier("2.999" + ".87" * 18)
_STAND_IN_OID = bytes.fromhex("06148837" + "57" * 18)

_ECDSA_WITH_SHA256 = bytes.fromhex("300a06082a8648ce3d040302")
_BIT_STRING, _UTF8_STRING, _SEQUENCE = 0x03, 0x0C, 0x30

_BEGIN, _END = b"-----BEGIN X509 CRL-----", b"-----END X509 CRL-----"
_BLOCK = re.compile(_BEGIN + rb"([A-Za-z0-9+/=\s]*)" + _END)
_LABEL = b"For walkfit: "


class UnusableError(Exception):
    """An error for a file that is not a revocation list of this authority.

    The message follows the file's name.
    """


def read(pem: bytes, authority: bytes) -> tuple[int, bytes, bytes]:
    """Verify a file. Return the list's number, its extension's content, and the file less unsigned text.

    The second CRL may be absent, as a released service neither writes it nor passes it on.
    """
    try:
        encoded = [base64.b64decode(block) for block in blocks(pem)[:2]]
        first, *_ = lists = [_load(der) for der in encoded]
        keys = [each.public_key() for each in x509.load_pem_x509_certificates(authority)]
    except (ValueError, TypeError, UnsupportedAlgorithm, x509.InvalidVersion):
        raise UnusableError("is damaged, or is no revocation list") from None
    if not all(any(_is_signed(crl, key) for key in keys) for crl in lists):
        raise UnusableError("is from another authority, or has been altered")
    try:
        number = first.extensions.get_extension_for_class(x509.CRLNumber).value.crl_number
        string = first.extensions.get_extension_for_oid(_STAND_IN).value.public_bytes()
    except (ValueError, x509.ExtensionNotFound):
        raise UnusableError("was not made by `walkfit certs --revoke`") from None
    header = 2 + max(string[1] - 0x80, 0)
    return number, string[header:], _file(*encoded)


def write(
    number: int,
    names: bytes,
    dates: Mapping[int, datetime],
    authority: x509.Certificate,
    key: ec.EllipticCurvePrivateKey,
) -> bytes:
    """Return the content of a signed file, with `names` in the extension.

    `dates` says when each serial number was revoked.
    """
    entries = [x509.RevokedCertificateBuilder(serial, date).build() for serial, date in dates.items()]
    standard = (
        x509.CertificateRevocationListBuilder(revoked_certificates=entries)
        .issuer_name(authority.subject)
        .last_update(datetime.now(UTC))
        .next_update(authority.not_valid_after_utc)
        .add_extension(x509.CRLNumber(number), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), critical=False)
    )
    extension = x509.UnrecognizedExtension(_STAND_IN, _der(_UTF8_STRING, names))
    content = _signed_part(standard.add_extension(extension, critical=False).sign(key, SHA256()))
    signature = _der(_BIT_STRING, b"\0" + key.sign(content, ec.ECDSA(SHA256())))
    return _file(
        _der(_SEQUENCE, content + _ECDSA_WITH_SHA256 + signature),
        standard.sign(key, SHA256()).public_bytes(Encoding.DER),
    )


def revocation_dates(pem: bytes) -> dict[int, datetime]:
    """Return when each serial number was revoked. `pem` is a file that `read` has accepted, or is empty."""
    lists = [_load(base64.b64decode(block)) for block in blocks(pem)[:1]]
    return {entry.serial_number: entry.revocation_date_utc for crl in lists for entry in crl}


def blocks(pem: bytes) -> list[bytes]:
    """Return each CRL in a file, as one line of base64."""
    return [b"".join(block.split()) for block in _BLOCK.findall(pem)]


def _load(der: bytes) -> x509.CertificateRevocationList:
    if _STAND_IN_OID in der:
        raise ValueError("The stand-in would pass for the OID that was signed.")
    return x509.load_der_x509_crl(der.replace(_NAMES_OID, _STAND_IN_OID))


def _signed_part(crl: x509.CertificateRevocationList) -> bytes:
    return crl.tbs_certlist_bytes.replace(_STAND_IN_OID, _NAMES_OID)


def _is_signed(crl: x509.CertificateRevocationList, key: object) -> bool:
    """Whether `key` signed it in the one way that `walkfit certs` signs."""
    if not isinstance(key, ec.EllipticCurvePublicKey):
        return False
    try:
        key.verify(crl.signature, _signed_part(crl), ec.ECDSA(SHA256()))
    except InvalidSignature:
        return False
    return crl.signature_algorithm_oid == x509.SignatureAlgorithmOID.ECDSA_WITH_SHA256


def _file(*lists: bytes) -> bytes:
    """Encode CRLs as PEM. A single CRL gets no label, because a label would hide it from other tools."""
    lines = []
    for der in lists:
        lines += [_BEGIN, *re.findall(rb".{1,64}", base64.b64encode(der)), _END]
    return (_LABEL if len(lists) > 1 else b"") + b"\n".join(lines) + b"\n"


def _der(tag: int, content: bytes) -> bytes:
    size = len(content).to_bytes(max((len(content).bit_length() + 7) // 8, 1))
    return bytes([tag]) + (size if len(content) < 0x80 else bytes([0x80 + len(size)]) + size) + content
