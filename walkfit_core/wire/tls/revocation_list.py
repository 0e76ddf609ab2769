"""The list of revoked certificates, which the fleet's authority signs.

A list of serial numbers would not work: the authority does not know every certificate that it has issued, and
gRPC does not show a client the server's certificate. So the list holds names, each with the numbers of the
lists that revoked it. A certificate that is issued afterwards has a further DNS name, an *alias*, for each of
those numbers, and one that lacks the latest alias is revoked. A client asks for that alias, so TLS itself
rejects a revoked server.

`crl.py` says how the list is written in its file.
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

_VERSION = 1

_REMEDY = f"copy {LIST_FILE} afresh from the folder of this fleet's authority"


@dataclass(frozen=True)
class RevocationList:
    """One version of the fleet's certificate revocation list. The default instance revokes nothing."""

    #: 0 stands for no list.
    number: int = 0
    #: For each revoked name, the ascending numbers of the lists that revoked it. Names are in lower case,
    #: because TLS ignores case.
    names: Mapping[str, Sequence[int]] = field(default_factory=dict)
    #: The content of its file.
    pem: bytes = field(default=b"", repr=False)

    @classmethod
    def parse(cls, pem: bytes, authority: bytes, source: object, remedy: str = _REMEDY) -> RevocationList:
        """Parse and verify a list.

        Raise InputError, naming `source`, unless a certificate in `authority` signed it.
        """
        from walkfit_core.wire.tls import crl

        try:
            number, names, pem = crl.read(pem, authority)
        except crl.UnusableError as error:
            raise InputError(f"{source} {error}; {remedy}.") from None
        content = json.loads(names)
        if content["version"] != _VERSION:
            raise InputError(f"{source} is from a later release of walkfit; upgrade this one.")
        return cls(number, content["names"], pem)

    def extended(
        self,
        names: Sequence[str],
        serials: Sequence[int],
        authority: Certificate,
        key: EllipticCurvePrivateKey,
    ) -> RevocationList:
        """Return the next list, which also revokes every certificate issued so far to `names`.

        `serials` are those certificates' serial numbers, which only other tools use.
        """
        from walkfit_core.wire.tls import crl

        # The number is at least the Unix time, so that even an authority restored from a backup never reuses
        # one.
        number = max(self.number + 1, int(time.time()))
        added = {name.lower(): [*self.names.get(name.lower(), ()), number] for name in names}
        revoked = {**self.names, **added}
        content = json.dumps({"version": _VERSION, "names": revoked}, separators=(",", ":"))
        dates = dict.fromkeys(serials, datetime.now(UTC)) | crl.revocation_dates(self.pem)
        return RevocationList(number, revoked, crl.write(number, content.encode(), dates, authority, key))

    def is_in(self, content: bytes) -> bool:
        """Whether a file's `content` is this list, with or without the CRL that is for other tools."""
        from walkfit_core.wire.tls import crl

        return crl.blocks(content)[:1] == crl.blocks(self.pem)[:1]

    def aliases(self, name: str) -> list[str]:
        """Return the extra DNS names that a new certificate needs to pass this list and earlier ones.

        They begin with an underscore, which no member's name does.
        """
        return [f"_{number}.{name.lower()}" for number in self.names.get(name.lower(), ())]

    def required(self, name: str) -> str:
        """Return the DNS name that a certificate for `name` must have."""
        return [name, *self.aliases(name)][-1]

    def revokes(self, certificate: bytes) -> bool:
        """Whether a PEM certificate is revoked.

        One that cannot be parsed counts as revoked, unless the list is empty.
        """
        if not self.names:
            return False
        if (found := _names_in(certificate)) is None:
            return True
        common, alternative = found
        return any(name.lower() in self.names and self.required(name) not in alternative for name in common)

    def beyond(self, other: RevocationList) -> list[str]:
        """Return the names that this list has revoked more recently than `other` has, if it has at all."""
        return sorted(name for name, at in self.names.items() if at[-1] > other.names.get(name, [0])[-1])


@lru_cache(maxsize=4096)
def _names_in(pem: bytes) -> tuple[list[str], list[str]] | None:
    """Return a certificate's common names and its DNS names, or None if it cannot be parsed."""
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
