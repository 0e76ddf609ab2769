"""Access control for the dashboard: a check of the Host header, and an optional token.

In a DNS rebinding attack, a web site points its own name at the dashboard's address, and reads the dashboard
through a visitor's browser. So the dashboard accepts only host names that no stranger can register, and those
in --allow-host. The first release accepted any name, so a dashboard that is exposed with only that release's
flags still does.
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

#: Name endings that are not public top-level domains. Swarm calls the service `tasks.collector`.
_PRIVATE_ENDINGS = ("localhost", "local", "internal", COLLECTOR)


@dataclass(frozen=True)
class Access:
    """The dashboard's access rules: the extra `hosts` that it accepts, and any `token` that it requires."""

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
        """Whether an unknown host name is refused, instead of only causing a warning."""
        return local or bool(self.hosts) or self.token is not None

    def answers_to(self, header: str, *, local: bool) -> bool:
        """Whether a Host header is acceptable. `local` says that the dashboard listens only on loopback."""
        if ANY_HOST in self.hosts:
            return True
        if not (match := _HOST.fullmatch(header.lower())):
            return False
        host = match["address"] or match["name"]
        if host in map(str.lower, self.hosts) or addresses.is_loopback(host):
            return True
        return not local and _is_private(host)

    def admits(self, header: str) -> bool:
        """Whether an Authorization header has the token, as a bearer token or as the password of any user."""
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
        # Digests all have the same length, so the time taken does not reveal the length of the token.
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
    """Whether a host is an IP address, or a name that is not public, such as `collector.fleet_default`."""
    try:
        ipaddress.ip_address(host)
    except ValueError:
        ending = host.rpartition(".")[2]
        return ending == host or ending in _PRIVATE_ENDINGS or "_" in ending
    return True
