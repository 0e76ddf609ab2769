"""Who a charter's deputies are, and the coordinator's signature, with which one proves its commission."""

from __future__ import annotations

from walkfit_core.wire.coordinator_pb2 import Charter, Grant
from walkfit_core.wire.tls import signatures
from walkfit_core.wire.tls.security import COORDINATOR, Security

_CONTEXT = b"walkfit charter 1\0"


def ranks(charter: Charter) -> list[str]:
    """The deputies' names, best first. Without TLS an agent can have the coordinator's, and is no deputy."""
    return [deputy.name for deputy in charter.deputies if deputy.name != COORDINATOR]


def sign(security: Security, charter: bytes) -> Grant:
    """A grant of the serialised `charter`. Without TLS it has no signature."""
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
