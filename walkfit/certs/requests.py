"""Certificate signing requests (PKCS #10), with which a member's private key never leaves its device.

A request is trusted for two things only: the name that it asks for, and that its maker holds the key. The
authority decides everything else in the certificate, including whether it is an operator's.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.asymmetric.types import PublicKeyTypes
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat, load_pem_private_key

from walkfit.certs.authority import Authority, new_key, subject_of, to_pem
from walkfit.certs.folder import (
    AUTHORITY_KEY_FILE,
    SIGNED_FILE,
    certificate_in,
    check_names,
    known_names,
    member_certificates,
    name_in,
    open_authority,
    record_names,
    using,
    write_list,
    write_new,
)
from walkfit.certs.issuing import Issued, check_operators, expiry_after
from walkfit_core import stored
from walkfit_core.errors import InputError
from walkfit_core.files import write_atomically
from walkfit_core.wire.tls.identity import (
    AUTHORITY_FILE,
    CERTIFICATE_FILE,
    KEY_FILE,
    common_name,
    is_operators,
)

REQUEST_FILE = "request.pem"

_FORMAT = "walkfit-signed-keys"
_VERSION = 1

_MIN_RSA_BITS = 2048
_NEW_KEY = "make a new key on the device, with `walkfit certs DIR --request NAME` in an empty folder"


@dataclass(frozen=True)
class Request:
    """A certificate signing request whose signature, name and kind of key have been checked."""

    file: Path
    name: str
    key: ec.EllipticCurvePublicKey | rsa.RSAPublicKey

    @classmethod
    def read(cls, file: Path) -> Request:
        remedy = f"give --sign the {REQUEST_FILE} from `walkfit certs DIR --request NAME`"
        try:
            found = x509.load_pem_x509_csr(file.read_bytes())
            name, key, signed = common_name(found.subject), found.public_key(), found.is_signature_valid
        except OSError as error:
            raise InputError(f"Cannot read {file} ({error.strerror}); {remedy}.") from None
        except (ValueError, TypeError, UnsupportedAlgorithm, x509.InvalidVersion):
            raise InputError(f"{file} is damaged, or is no certificate request; {remedy}.") from None
        if not signed:
            raise InputError(f"{file} has been altered, or was not made with its own key; {remedy}.")
        try:
            check_names([name])
        except InputError as error:
            raise InputError(f"{file} asks for a name that cannot be given. {error}") from None
        if isinstance(key, ec.EllipticCurvePublicKey) and key.curve.name in ("secp256r1", "secp384r1"):
            return cls(file, name, key)
        if isinstance(key, rsa.RSAPublicKey) and key.key_size >= _MIN_RSA_BITS:
            return cls(file, name, key)
        raise InputError(
            f"The key of {file} is not P-256, P-384, or RSA of {_MIN_RSA_BITS} bits or more; {_NEW_KEY}."
        )


@dataclass(frozen=True)
class _Certified:
    """The record of a key that the authority has certified. It is kept even if the member's key changes."""

    name: str
    fingerprint: str
    operator: bool
    #: The number of the revocation list when the key was certified. A later revocation of the name revokes
    #: the key.
    list_number: int

    def is_revoked(self, authority: Authority) -> bool:
        return authority.revoked.names.get(self.name.lower(), [0])[-1] > self.list_number


def request(folder: Path, name: str) -> tuple[Path, bool]:
    """Write a signing request in a device's own `folder`. Return its path, and whether the key is new.

    A key that is there already is kept, so that the same command asks for a renewal.
    """
    check_names([name])
    key_file = folder / KEY_FILE
    with using(folder):
        if (folder / AUTHORITY_KEY_FILE).exists():
            raise InputError(f"{folder} is an authority's; give --request a folder for this member alone.")
        if (folder / CERTIFICATE_FILE).exists() and (holder := name_in(folder)) != name:
            raise InputError(f"{folder} holds the certificate of {holder}; give {name} a folder of its own.")
        if is_new := not key_file.exists():
            folder.mkdir(parents=True, exist_ok=True)
            write_new(key_file, to_pem(new_key()), 0o600)
        if (key := _private_key(key_file)) is None:
            raise InputError(
                f"{key_file} is not an EC or RSA key in plain PEM; move it away to make a new one."
            )
        signed = x509.CertificateSigningRequestBuilder().subject_name(subject_of(name)).sign(key, SHA256())
        write_atomically(folder / REQUEST_FILE, signed.public_bytes(Encoding.PEM).decode())
    return folder / REQUEST_FILE, is_new


def sign(
    folder: Path,
    requests: Sequence[Request],
    *,
    names: Sequence[str] = (),
    operators: Sequence[str] = (),
    days: int = 365,
) -> list[Issued]:
    """Sign the requests with the authority in `folder`. If any is refused, none is signed.

    `names` and `operators` are the names that the user expects in the requests. Any device can ask for any
    name, so a name that already has an unrevoked key gets a second one only if it is listed there.
    """
    until, asked = expiry_after(days), [each.name for each in requests]
    check_operators(operators)
    _check_expected(requests, names, operators)
    with using(folder):
        known = known_names(folder)
        check_names(asked, known)
        authority = open_authority(folder)
        signed = _read_record(folder)
        certified, answers = [*signed, *_in_folders(folder, authority)], []
        for each in requests:
            if (folder / each.name / CERTIFICATE_FILE).exists():
                # Raises if the folder holds another member's or authority's certificate.
                certificate_in(folder / each.name, authority)
            _check_key(each, certified, authority, known, expected=each.name in [*names, *operators])
            own = [record for record in certified if record.name == each.name]
            operator = own[-1].operator if own else each.name in operators
            if each.name in operators and not operator:
                raise InputError(f"{each.name} is a service of this fleet; give the operator another name.")
            record = _Certified(each.name, _fingerprint(each.key), operator, authority.revoked.number)
            renewal = any(earlier.fingerprint == record.fingerprint for earlier in own)
            answers.append((each, record, "renewed" if renewal else "issued"))
            certified.append(record)
        record_names(folder, [*known, *asked])
        _write_record(folder, certified)
        members = []
        for each, record, action in answers:
            certificate = authority.certify(each.name, each.key, until, operator=record.operator)
            _write_answer(folder / each.name, certificate, authority)
            members.append(
                Issued(folder / each.name, action, certificate.not_valid_after_utc, record.operator)
            )
    return members


def _check_expected(requests: Sequence[Request], names: Sequence[str], operators: Sequence[str]) -> None:
    asked = [each.name for each in requests]
    for each in requests:
        if asked.count(each.name) > 1:
            raise InputError(f"Several requests ask for the name {each.name}; sign only one of them.")
        if names and each.name not in [*names, *operators]:
            raise InputError(
                f"{each.file} asks for the name {each.name}, which you did not give; check the file."
            )
    if unasked := [name for name in [*names, *operators] if name not in asked]:
        raise InputError(
            f"No request asks for the name {unasked[0]}, but only for {', '.join(asked)}; check the files."
        )


def _check_key(
    request: Request,
    certified: Sequence[_Certified],
    authority: Authority,
    known: Sequence[str],
    *,
    expected: bool,
) -> None:
    name, fingerprint = request.name, _fingerprint(request.key)
    uses = [record for record in certified if record.fingerprint == fingerprint]
    if any(record.is_revoked(authority) for record in uses):
        raise InputError(f"The key of {request.file} has been revoked; {_NEW_KEY}.")
    if others := [record.name for record in uses if record.name != name]:
        raise InputError(f"The key of {request.file} is already that of {others[0]}; {_NEW_KEY}.")
    vacated = name.lower() in authority.revoked.names and all(
        record.is_revoked(authority) for record in certified if record.name == name
    )
    if name in known and not (uses or vacated or expected):
        raise InputError(
            f"{request.file} asks for the name {name}, which already has another key. If it truly comes from "
            f"{name}, run `walkfit certs DIR {name} --sign FILE`; add `--revoke {name}` to end the old key."
        )


def _in_folders(folder: Path, authority: Authority) -> list[_Certified]:
    """Return records of the keys in the members' folders, including keys that the authority generated."""
    records = []
    for name, certificate in member_certificates(folder, authority).items():
        pem = to_pem(certificate)
        number = 0 if authority.revoked.revokes(pem) else authority.revoked.number
        records.append(_Certified(name, _fingerprint(certificate.public_key()), is_operators(pem), number))
    return records


def _read_record(folder: Path) -> list[_Certified]:
    if not (folder / SIGNED_FILE).exists():
        return []
    with stored.reading(folder / SIGNED_FILE, _FORMAT, _VERSION) as document:
        return [_Certified(**record) for record in document["keys"]]


def _write_record(folder: Path, certified: Sequence[_Certified]) -> None:
    """Save the record of certified keys. Each key is listed once, as it was first certified."""
    first: dict[str, _Certified] = {}
    for record in certified:
        first.setdefault(record.fingerprint, record)
    document = {"format": _FORMAT, "version": _VERSION, "keys": [asdict(each) for each in first.values()]}
    write_atomically(folder / SIGNED_FILE, json.dumps(document, indent=1))


def _write_answer(folder: Path, certificate: x509.Certificate, authority: Authority) -> None:
    """Write a signed certificate into the member's folder at the authority.

    An earlier key that the authority generated is deleted, so that nobody copies it over the device's key.
    """
    folder.mkdir(exist_ok=True)
    if (folder / CERTIFICATE_FILE).exists() and (key := _private_key(folder / KEY_FILE)):
        earlier = certificate_in(folder, authority).public_key()
        if key.public_key() == earlier != certificate.public_key():
            (folder / KEY_FILE).unlink()
    write_atomically(folder / AUTHORITY_FILE, to_pem(authority.certificate).decode())
    write_list(folder, authority.revoked)
    write_atomically(folder / CERTIFICATE_FILE, to_pem(certificate).decode())


def _private_key(file: Path) -> ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey | None:
    """Load an EC or RSA private key. Return None if the file is missing or holds no such key."""
    try:
        key = load_pem_private_key(file.read_bytes(), password=None)
    except (FileNotFoundError, ValueError, TypeError, UnsupportedAlgorithm):
        return None
    return key if isinstance(key, ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey) else None


def _fingerprint(key: PublicKeyTypes) -> str:
    return hashlib.sha256(key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)).hexdigest()
