"""The key and certificates in a --tls folder, and the checks that they pass before a service uses them."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from walkfit_core.errors import InputError
from walkfit_core.wire.tls import expiry

if TYPE_CHECKING:
    from cryptography.x509 import Certificate, Name

#: The organisational unit in an operator's certificate.
OPERATOR_UNIT = "walkfit operator"

AUTHORITY_FILE = "ca.pem"
CERTIFICATE_FILE = "cert.pem"
KEY_FILE = "key.pem"


@dataclass(frozen=True)
class Identity:
    """One service's key and certificate, with the authority that it trusts. All are PEM."""

    authority: bytes
    certificate: bytes
    key: bytes = field(repr=False)

    @classmethod
    def read(cls, folder: Path) -> Identity:
        try:
            return cls(
                *((folder / file).read_bytes() for file in (AUTHORITY_FILE, CERTIFICATE_FILE, KEY_FILE))
            )
        except OSError as error:
            raise InputError(
                f"Cannot read {error.filename} ({error.strerror}); give --tls a folder from `walkfit certs`."
            ) from None

    @property
    def name(self) -> str:
        from cryptography import x509

        return common_name(x509.load_pem_x509_certificate(self.certificate).subject)

    def check(self, folder: Path, name: str | None) -> None:
        """Raise InputError for any fault that would otherwise show only as handshakes that always fail.

        `name` is the service that is to use the files from `folder`. With None, any name is accepted.
        """
        from cryptography import x509
        from cryptography.exceptions import UnsupportedAlgorithm
        from cryptography.hazmat.primitives.serialization import load_pem_private_key

        remedy = f"make a new one with `walkfit certs DIR {name or '--operator NAME'}`"
        try:
            certificate = x509.load_pem_x509_certificate(self.certificate)
            authorities = x509.load_pem_x509_certificates(self.authority)
            paired = load_pem_private_key(self.key, password=None).public_key() == certificate.public_key()
            holder = common_name(certificate.subject)
        except (ValueError, TypeError, UnsupportedAlgorithm, x509.InvalidVersion):
            raise InputError(
                f"The files in {folder} are not plain PEM certificates and a key; {remedy}."
            ) from None
        starts, expires = (
            certificate.not_valid_before_utc.timestamp(),
            expiry.of_certificate(self.certificate),
        )
        clock = f"this machine's clock says {expiry.date(expiry.now())}"
        if name is not None and holder != name:
            problem = f"is for {holder or 'nobody'}, not {name}"
        elif name is not None and is_operators(self.certificate):
            problem = "is an operator's, which no service may use"
            remedy = "give the service another name, and a certificate from `walkfit certs DIR NAME`"
        elif expiry.now() < starts:
            problem = f"starts on {expiry.date(starts)}, but {clock}"
            remedy = "set the clock"
        elif expiry.has_passed(expires):
            problem = f"{expiry.phrase(expires)}, and {clock}"
            remedy = f"if that is right, renew it with `walkfit certs DIR {holder} --renew`"
        elif not paired:
            problem = f"does not belong to {KEY_FILE}"
        elif not any(is_issued_by(certificate, authority) for authority in authorities):
            problem = f"was not signed by {AUTHORITY_FILE}"
        else:
            return
        raise InputError(f"The certificate in {folder} {problem}; {remedy}.")


@lru_cache(maxsize=256)
def is_operators(certificate: bytes) -> bool:
    from cryptography import x509

    subject = x509.load_pem_x509_certificate(certificate).subject
    units = subject.get_attributes_for_oid(x509.NameOID.ORGANIZATIONAL_UNIT_NAME)
    return any(unit.value == OPERATOR_UNIT for unit in units)


def is_issued_by(certificate: Certificate, authority: Certificate) -> bool:
    from cryptography.exceptions import InvalidSignature

    try:
        certificate.verify_directly_issued_by(authority)
    except (ValueError, TypeError, InvalidSignature):
        return False
    return True


def common_name(subject: Name) -> str:
    """Return the subject's common name. Several are joined with commas, which no valid name has."""
    from cryptography import x509

    return ", ".join(str(name.value) for name in subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME))
