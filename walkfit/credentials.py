"""Who is who in a fleet on this machine. A private job gets its own authority, which is never stored."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from datetime import UTC, datetime, timedelta
from functools import cache
from typing import TypeAlias, TypeVar

from walkfit_core.errors import InputError
from walkfit_core.wire.tls.security import COLLECTOR, COORDINATOR, Security

T = TypeVar("T")

#: Gives each service, by name, the same protection every time.
Credentials: TypeAlias = Callable[[str], Security]

_LIFE = timedelta(days=365)


def throwaway(*, tls: bool, insecure: bool = False) -> Credentials:
    """Without `tls`, `insecure` is as in `Security`."""
    if not tls:
        return lambda name: Security(insecure=insecure)
    from walkfit.certs import Authority

    authority, until = Authority.create(), datetime.now(UTC) + _LIFE
    return cache(lambda name: Security(authority.enrol(name, until)))


def certifiable(sites: Mapping[str, T]) -> dict[str, T]:
    """The sites under names that a certificate can hold: their own, or else as near to those as may be."""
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
