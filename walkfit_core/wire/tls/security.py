"""Authentication: who is at the other end of a connection.

Under mutual TLS a peer is identified by the common name in its certificate, whatever address it has. A server
checks that name with `Security.identify`, and a client states the name it expects when it opens a channel. An
operator's certificate is marked as such, and is never accepted as a service's, whatever its name.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import grpc

from walkfit_core import limits
from walkfit_core.errors import InputError
from walkfit_core.wire import causes
from walkfit_core.wire.tls.identity import Identity, is_operators
from walkfit_core.wire.tls.renewal import Renewal
from walkfit_core.wire.tls.revocations import Revocations

Context: TypeAlias = "grpc.aio.ServicerContext[Any, Any]"

COORDINATOR = "coordinator"
COLLECTOR = "collector"

_POLL_SECONDS = 1.0


def check_agent_name(name: str) -> None:
    if not 0 < len(name) <= limits.MAX_NAME_LENGTH or not name.isprintable():
        raise InputError(f"An agent's name must be from 1 to {limits.MAX_NAME_LENGTH} printable characters.")


@dataclass(frozen=True)
class Security:
    """A service's TLS settings and credentials, with the methods that identify its callers.

    `insecure` permits plain text beyond loopback.
    """

    #: The identity at start-up, or None without TLS. An agent derives its row digests and its masks from this
    #: key, so that no renewal changes them in the middle of a run. Handshakes and signatures use `current`.
    identity: Identity | None = None
    insecure: bool = False
    #: The --tls folder, and the service's own state folder. The revocation list is kept in both.
    folder: Path | None = None
    state: Path | None = None

    @classmethod
    def load(
        cls, folder: Path | None, name: str | None, *, insecure: bool = False, state: Path | None = None
    ) -> Security:
        """Load the settings of --tls and --insecure for the service called `name`.

        With None, any name is accepted.
        """
        if folder is None:
            return cls(insecure=insecure)
        identity = Identity.read(folder)
        identity.check(folder, name)
        security = cls(identity, folder=folder, state=state)
        if security.revocations.own_is_revoked:
            raise InputError(f"The certificate in {folder} has been revoked; {causes.REISSUE}.")
        return security

    @property
    def current(self) -> Identity | None:
        """The identity with the latest certificate, and that certificate's key."""
        return self._renewal.current if self._renewal else None

    @cached_property
    def revocations(self) -> Revocations:
        authority = self.identity.authority if self.identity else b""
        return Revocations(authority, self._own_certificate, self.folder, self.state)

    def _own_certificate(self) -> bytes:
        return self.current.certificate if self.current else b""

    @cached_property
    def _renewal(self) -> Renewal | None:
        return Renewal(self.identity, self.folder, self.is_revoked) if self.identity else None

    def refresh(self) -> None:
        """Reload the revocation list and the certificate, if they have changed on disk."""
        self.revocations.refresh()
        if self._renewal:
            self._renewal.refresh()

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """During the block, reload the certificate and the list when they change, and warn before expiry."""

        async def watch(renewal: Renewal) -> None:
            while True:
                renewal.refresh()
                renewal.warn()
                await asyncio.sleep(_POLL_SECONDS)

        with self.revocations.watching(), contextlib.ExitStack() as stack:
            if self._renewal and self.folder:
                stack.callback(asyncio.create_task(watch(self._renewal)).cancel)
            yield

    def is_revoked(self, certificate: bytes) -> bool:
        """Whether the newest list known here revokes a certificate, in PEM. Its issuer is not checked."""
        return self.revocations.held.revokes(certificate)

    def certificate(self, context: Context) -> bytes:
        """Return the caller's certificate in PEM, or empty bytes without TLS."""
        return b"".join(context.auth_context().get("x509_pem_cert", ())) if self.identity else b""

    def identify(self, context: Context, claimed: str) -> bool:
        """Whether the caller is who it claims to be. Without TLS every claim is believed."""
        if self.identity is None:
            return True
        return _names(context) == [claimed.encode()] and self.operator(context) is None

    def caller(self, context: Context) -> str | None:
        """Return the name in the caller's certificate, or None without TLS."""
        return b", ".join(_names(context)).decode(errors="replace") if self.identity else None

    def operator(self, context: Context) -> str | None:
        """Return the caller's name if its certificate is an operator's, and otherwise None."""
        certificate = self.certificate(context)
        return self.caller(context) if certificate and is_operators(certificate) else None


def _names(context: Context) -> list[bytes]:
    return list(context.auth_context().get("x509_common_name", ()))
