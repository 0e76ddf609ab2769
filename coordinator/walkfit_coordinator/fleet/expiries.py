"""What a leader knows of the dates on which certificates expire, from one run to the next.

An agent with an expired certificate cannot connect, so only the date that it last showed says why it is away.
"""

from __future__ import annotations

from collections.abc import Collection

from walkfit_coordinator.job.signals import listed
from walkfit_core.wire.tls import expiry
from walkfit_core.wire.tls.security import Security

_HOW = "Run `walkfit certs DIR NAME --renew`, and copy cert.pem into that service's --tls folder."


class Expiries:
    """The expiry dates of a leader, its authority and its agents. Without TLS there are none."""

    def __init__(self, connected: Collection[str] = ()) -> None:
        """`connected` is a live view of the names of the agents that have a session."""
        #: The leader's own TLS settings, which hold its certificate and its authority's.
        self.security = Security()
        #: By name, when the certificate that each agent last showed expires.
        self.agents: dict[str, float] = {}
        self._connected = connected

    def reason(self, name: str) -> str | None:
        """Return why the agent cannot connect if its certificate has expired, and otherwise None."""
        expires = self.agents.get(name)
        if expires is None or not expiry.has_passed(expires):
            return None
        return f"Its certificate {expiry.phrase(expires)}."

    def missing(self, expected: int) -> list[str]:
        """Return the agents whose expired certificates explain why fewer than `expected` are connected.

        The latest to expire comes first. An agent that has not been renewed for a month is taken to be
        retired.
        """
        ago = {name: expiry.now() - expires for name, expires in self.agents.items()}
        lapsed = sorted((name for name in ago if 0 < ago[name] < expiry.NOTICE_SECONDS), key=ago.__getitem__)
        return lapsed[: max(expected - len(self._connected), 0)]

    def warnings(self, agents: Collection[str]) -> list[str]:
        """Return a warning if the authority, the leader or any of `agents` must renew its certificate."""
        if (own := self.security.current) is None:
            return []
        if expiry.is_near(authority := expiry.of_authority(own.authority)):
            return [expiry.authority_warning(authority)]
        dates = {name: self.agents[name] for name in agents if name in self.agents}
        dates[own.name] = expiry.of_certificate(own.certificate)
        near = sorted((expires, name) for name, expires in dates.items() if expiry.is_near(expires))
        if not near:
            return []
        clauses = [f"that of {name} {expiry.phrase(expires)}" for expires, name in near]
        subject = "A certificate needs" if len(near) == 1 else "Certificates need"
        return [f"{subject} renewing: {listed(clauses)}. {_HOW}"]
