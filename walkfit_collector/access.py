"""Who may read the dashboard.

A web site can point a name of its own at the dashboard's address, and then read it through a visitor's
browser. So the dashboard answers only to hosts that no stranger can register, and to those that it is given.
The first release answered to any, so one that is exposed with that release's flags alone still does.
"""

import base64
import hashlib
import hmac
import ipaddress
import re
from dataclasses import dataclass, field
from pathlib import Path

from walkfit_core.errors import InputError
from walkfit_core.wire import addresses
from walkfit_core.wire.tls.security import COLLECTOR

ANY_HOST = "*"

_NAME = re.compile(r"[\w-]+(\.[\w-]+)*", re.ASCII)
_HOST = re.compile(rf"(?:\[(?P<address>[0-9a-f:.]+)\]|(?P<name>{_NAME.pattern})\.?)(:\d*)?", re.ASCII)
_TOKEN = re.compile(r"[!-~]{1,1024}")

#: Endings that are no public top-level domain. Swarm calls the service `tasks.collector`.
_PRIVATE_ENDINGS = ("localhost", "local", "internal", COLLECTOR)


@dataclass(frozen=True)
class Access:
    """The further `hosts` that the dashboard answers to, and the `token` that it requires, if any."""

    hosts: tuple[str, ...] = ()
    token: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        for host in self.hosts:
            if host != ANY_HOST and not _NAME.fullmatch(host):
                raise InputError(
                    f"--allow-host cannot take {host!r}; give a bare name, such as fits.example.com."
                )
        if self.token is not None and not _TOKEN.fullmatch(self.token):
            raise InputError(
                "The dashboard's token must be up to 1,024 ASCII characters with no spaces; "
                "make one with `openssl rand -hex 16`."
            )

    def is_strict(self, *, local: bool) -> bool:
        """Whether a host that it does not answer to is refused, and not only warned of."""
        return local or bool(self.hosts) or self.token is not None

    def answers_to(self, header: str, *, local: bool) -> bool:
        """Whether a Host header will do. A dashboard that is `local` listens on loopback alone."""
        if ANY_HOST in self.hosts:
            return True
        if not (match := _HOST.fullmatch(header.lower())):
            return False
        host = match["address"] or match["name"]
        if host in map(str.lower, self.hosts) or addresses.is_loopback(host):
            return True
        return not local and _is_private(host)

    def admits(self, header: str) -> bool:
        """Whether an Authorization header has the token: as a bearer's, or as any user's password."""
        if self.token is None:
            return True
        scheme, _, credentials = header.partition(" ")
        given = credentials.strip().encode(errors="replace")
        if scheme.lower() == "basic":
            try:
                given = base64.b64decode(given).partition(b":")[2]
            except ValueError:
                return False
        elif scheme.lower() != "bearer":
            return False
        # Digests have one length, so the time taken does not give away the token's.
        return hmac.compare_digest(*(hashlib.sha256(each).digest() for each in (given, self.token.encode())))


def read_token(path: Path) -> str:
    try:
        token = path.read_text("utf-8-sig", errors="replace").strip()
    except OSError as error:
        raise InputError(f"Cannot read the token in {path} ({error.strerror}); check the path.") from None
    if not token:
        raise InputError(f"{path} is empty; put the dashboard's token in it.")
    return token


def _is_private(host: str) -> bool:
    """An IP address, or a name such as Docker's: `collector`, `collector.fleet_default`."""
    try:
        ipaddress.ip_address(host)
    except ValueError:
        ending = host.rpartition(".")[2]
        return ending == host or ending in _PRIVATE_ENDINGS or "_" in ending
    return True
