"""Signing and verifying the coordinator's delegation to standby leaders.

On the wire, the delegation is a `Charter`, a standby leader is a deputy, and a `Grant` is a charter with the
coordinator's signature. A standby leader shows its grant to prove that it may lead.
"""

from __future__ import annotations

from walkfit_core.wire.coordinator_pb2 import Charter, Grant
from walkfit_core.wire.tls import signatures
from walkfit_core.wire.tls.security import COORDINATOR, Security

_CONTEXT = b"walkfit charter 1\0"


def standby_names(charter: Charter) -> list[str]:
    """Return the standby leaders' names, in order of precedence.

    Without TLS an agent can be called "coordinator". Such an agent is left out.
    """
    return [deputy.name for deputy in charter.deputies if deputy.name != COORDINATOR]


def sign(security: Security, charter: bytes) -> Grant:
    """Sign a serialised `charter`, and return it as a grant. Without TLS the grant has no signature."""
    if security.identity is None:
        return Grant(charter=charter)
    signature, certificate = signatures.sign(security, _CONTEXT, charter)
    return Grant(charter=charter, signature=signature, certificate=certificate)


def signed(security: Security, grant: Grant) -> bool:
    """Whether this fleet's coordinator signed the charter of `grant`. Without TLS every grant is believed.

    The signature does not cover `grant.members`.
    """
    return security.identity is None or signatures.verify(
        security, COORDINATOR, _CONTEXT, grant.charter, grant.signature, grant.certificate
    )
