"""When certificates expire, and the warnings about that. Times are in seconds since 1970."""

from __future__ import annotations

import time
from datetime import UTC, datetime
from functools import lru_cache

#: Warnings begin this long before a certificate expires.
NOTICE_SECONDS = 30 * 24 * 3600

RENEW = "renew it with `walkfit certs DIR NAME --renew`, and copy cert.pem into its --tls folder"

_REPLACE_AUTHORITY = (
    "make a new authority in an empty folder, replace every member's --tls folder, and restart the services"
)


def now() -> float:
    """Return the time against which certificates' dates are checked."""
    return time.time()


@lru_cache(maxsize=256)
def of_certificate(pem: bytes) -> float:
    """Return when the first certificate in a PEM file expires."""
    from cryptography import x509

    return x509.load_pem_x509_certificate(pem).not_valid_after_utc.timestamp()


@lru_cache(maxsize=16)
def of_authority(pem: bytes) -> float:
    """Return when the last of the authorities in a PEM file expires."""
    from cryptography import x509

    return max(each.not_valid_after_utc.timestamp() for each in x509.load_pem_x509_certificates(pem))


def is_near(expires: float) -> bool:
    """Whether an expiry is close enough for warnings, or has passed."""
    return expires - now() <= NOTICE_SECONDS


def has_passed(expires: float) -> bool:
    return expires < now()


def date(when: float) -> str:
    return f"{datetime.fromtimestamp(when, UTC):%Y-%m-%d %H:%M} UTC"


def phrase(expires: float) -> str:
    """Describe an expiry, as in "expires on 2031-05-04 12:00 UTC"."""
    return f"{'expired' if has_passed(expires) else 'expires'} on {date(expires)}"


def authority_warning(expires: float) -> str:
    """Return the warning for an expiring authority. No certificate outlasts it, so renewal is no remedy."""
    return f"The certificate of the fleet's authority {phrase(expires)}; {_REPLACE_AUTHORITY}."
