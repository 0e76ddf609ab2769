"""The list of revoked certificates: an X.509 CRL, signed by the fleet's authority.

Serial numbers would not do. The authority does not know all that it has issued, and gRPC does not show a
client the server's certificate. So an extension lists names, each with the numbers of the lists that revoked
it. A certificate that is issued afterwards has a further DNS name, an *alias*, for each of those numbers, and
one that lacks the latest is revoked. A client asks for the alias, and so TLS itself turns the others down.
"""

from __future__ import annotations

import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import lru_cache
from typing import TYPE_CHECKING

from walkfit_core.errors import InputError

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePrivateKey
    from cryptography.x509 import Certificate

LIST_FILE = "revoked.pem"

#: A UUID's identifier, which needs no registration. The value is JSON, in a UTF8String.
_NAMES_OID = "2.25.92057421641606332771422557134926215382"
_VERSION = 1

_REMEDY = f"copy {LIST_FILE} afresh from the folder of this fleet's authority"


@dataclass(frozen=True)
class RevocationList:
    #: 0 stands for no list.
    number: int = 0
    #: By name in lower case, as TLS ignores case. The numbers ascend.
    names: Mapping[str, Sequence[int]] = field(default_factory=dict)
    pem: bytes = field(default=b"", repr=False)

    @classmethod
    def parse(cls, pem: bytes, authority: bytes, source: object, remedy: str = _REMEDY) -> RevocationList:
        """Raises InputError, which names the `source`, unless a certificate in `authority` signed it."""
        from cryptography import x509
        from cryptography.exceptions import UnsupportedAlgorithm
        from cryptography.hazmat.primitives.serialization import Encoding

        try:
            crl = x509.load_pem_x509_crl(pem)
            keys = [each.public_key() for each in x509.load_pem_x509_certificates(authority)]
            signed = any(crl.is_signature_valid(key) for key in keys)  # type: ignore[arg-type]
        except (ValueError, TypeError, UnsupportedAlgorithm, x509.InvalidVersion):
            raise InputError(f"{source} is damaged, or is no revocation list; {remedy}.") from None
        if not signed:
            raise InputError(f"{source} is from another authority, or has been altered; {remedy}.")
        try:
            number = crl.extensions.get_extension_for_class(x509.CRLNumber).value.crl_number
            value = crl.extensions.get_extension_for_oid(x509.ObjectIdentifier(_NAMES_OID)).value
            content = json.loads(_unwrapped(value.public_bytes()))
        except (ValueError, x509.ExtensionNotFound):
            raise InputError(f"{source} was not made by `walkfit certs --revoke`; {remedy}.") from None
        if content["version"] != _VERSION:
            raise InputError(f"{source} is from a later release of walkfit; upgrade this one.")
        return cls(number, content["names"], crl.public_bytes(Encoding.PEM))

    def extended(
        self,
        names: Sequence[str],
        serials: Sequence[int],
        authority: Certificate,
        key: EllipticCurvePrivateKey,
    ) -> RevocationList:
        """The next list, which also revokes all issued so far to `names`. `serials` are for other tools."""
        from cryptography import x509
        from cryptography.hazmat.primitives.hashes import SHA256
        from cryptography.hazmat.primitives.serialization import Encoding

        # With the time in it, not even an authority that is restored from a backup uses a number twice.
        number, now = max(self.number + 1, int(time.time())), datetime.now(UTC)
        added = {name.lower(): [*self.names.get(name.lower(), ()), number] for name in names}
        revoked = {**self.names, **added}
        content = json.dumps({"version": _VERSION, "names": revoked}, separators=(",", ":"))
        entries = {
            each.serial_number: each for each in (x509.load_pem_x509_crl(self.pem) if self.pem else ())
        }
        for serial in serials:
            entries.setdefault(serial, x509.RevokedCertificateBuilder(serial, now).build())
        crl = (
            x509.CertificateRevocationListBuilder(revoked_certificates=list(entries.values()))
            .issuer_name(authority.subject)
            .last_update(now)
            .next_update(authority.not_valid_after_utc)
            .add_extension(x509.CRLNumber(number), critical=False)
            .add_extension(
                x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), critical=False
            )
            .add_extension(
                x509.UnrecognizedExtension(x509.ObjectIdentifier(_NAMES_OID), _wrapped(content.encode())),
                critical=False,
            )
            .sign(key, SHA256())
        )
        return RevocationList(number, revoked, crl.public_bytes(Encoding.PEM))

    def aliases(self, name: str) -> list[str]:
        """What a new certificate needs, to pass under this list and each before it. No name begins with _."""
        return [f"_{number}.{name.lower()}" for number in self.names.get(name.lower(), ())]

    def required(self, name: str) -> str:
        """The DNS name that a certificate for `name` must have."""
        return [name, *self.aliases(name)][-1]

    def revokes(self, certificate: bytes) -> bool:
        """Whether the certificate, in PEM, is revoked. One that cannot be read passes only an empty list."""
        if not self.names:
            return False
        if (found := _names_in(certificate)) is None:
            return True
        common, alternative = found
        return any(name.lower() in self.names and self.required(name) not in alternative for name in common)

    def beyond(self, other: RevocationList) -> list[str]:
        """The names of which this list revokes more than `other` does."""
        return sorted(name for name, at in self.names.items() if at[-1] > other.names.get(name, [0])[-1])


@lru_cache(maxsize=4096)
def _names_in(pem: bytes) -> tuple[list[str], list[str]] | None:
    """A certificate's common names, and its DNS names."""
    from cryptography import x509

    try:
        certificate = x509.load_pem_x509_certificate(pem)
        common = certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
        values = [extension.value for extension in certificate.extensions]
    except (ValueError, x509.InvalidVersion, x509.DuplicateExtension, x509.UnsupportedGeneralNameType):
        return None
    lists = (value for value in values if isinstance(value, x509.SubjectAlternativeName))
    alternative = [name for each in lists for name in each.get_values_for_type(x509.DNSName)]
    return [str(name.value) for name in common], alternative


def _wrapped(text: bytes) -> bytes:
    """As a UTF8String in DER."""
    size = len(text).to_bytes((len(text).bit_length() + 7) // 8)
    return b"\x0c" + (size if len(text) < 0x80 else bytes([0x80 + len(size)]) + size) + text


def _unwrapped(der: bytes) -> bytes:
    return der[2 + max(der[1] - 0x80, 0) :]
