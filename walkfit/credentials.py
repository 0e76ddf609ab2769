"""TLS credentials for a fleet on this machine.

A private job gets its own authority, which is never stored.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from datetime import UTC, datetime, timedelta
from functools import cache
from typing import TypeAlias, TypeVar

from walkfit_core.errors import InputError
from walkfit_core.wire.tls.security import COLLECTOR, COORDINATOR, Security

T = TypeVar("T")

#: A function from a service's name to its `Security`. The same name always gets the same credentials.
Credentials: TypeAlias = Callable[[str], Security]

_LIFE = timedelta(days=365)


def throwaway(*, tls: bool, insecure: bool = False) -> Credentials:
    """Return credentials from a new authority in memory.

    Without `tls` they use plain text, which `insecure` permits beyond loopback.
    """
    if not tls:
        return lambda name: Security(insecure=insecure)
    from walkfit.certs import Authority

    authority, until = Authority.create(), datetime.now(UTC) + _LIFE
    return cache(lambda name: Security(authority.enrol(name, until)))


def certifiable(sites: Mapping[str, T]) -> dict[str, T]:
    """Return the sites under names that are valid in a certificate.

    These are their own names if possible, then those with punctuation replaced by dashes, and otherwise
    numbers.
    """
    from walkfit.certs import check_names

    plain = [re.sub(r"[^A-Za-z0-9]+", "-", name).strip("-") for name in sites]
    for names in (list(sites), plain):
        try:
            check_names(names)
        except InputError:
            continue
        if len({*names, COORDINATOR, COLLECTOR}) == len(names) + 2:
            return dict(zip(names, sites.values(), strict=True))
    return {f"agent-{number:0{len(str(len(sites)))}}": site for number, site in enumerate(sites.values())}
