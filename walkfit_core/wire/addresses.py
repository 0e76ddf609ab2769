"""HOST:PORT addresses."""

import errno
import ipaddress
import os
import socket

from walkfit_core.errors import InputError


def split(address: str) -> tuple[str, int]:
    """Split an address into its host, without IPv6 brackets, and its port."""
    host, _, port = address.rpartition(":")
    bracketed = host.startswith("[") and host.endswith("]")
    if not host or not port.isdecimal() or int(port) > 65535 or (":" in host and not bracketed):
        raise InputError(f"{address!r} is not an address; write HOST:PORT, such as 127.0.0.1:7000.")
    return host.strip("[]"), int(port)


def join(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def is_wildcard(host: str) -> bool:
    return host in ("0.0.0.0", "::")


def check_listenable(address: str, *, exposed: bool) -> None:
    """Refuse an address that cannot be bound, or that is beyond loopback unless `exposed`.

    gRPC reports a failed bind without its cause. It also succeeds if it can bind any one of a host's
    addresses, although callers may use another. So a plain socket first tries them all.
    """
    host, port = split(address)
    if not exposed and not is_loopback(host):
        raise InputError(
            f"Listening on {address} would expose plain text beyond this machine; "
            "give --tls DIR, or --insecure on a network that you trust."
        )
    try:
        hosts = _resolve(host)
    except (OSError, UnicodeError):
        raise InputError(f"Cannot listen on {address} (no such host); choose another address.") from None
    errors = [error for each in hosts if (error := _try_binding(each, port))]
    if any(error.errno == errno.EADDRINUSE for error in errors):
        raise InputError(f"The port of {address} is in use; stop what holds it or choose another.")
    if len(errors) == len(hosts):
        cause = os.strerror(errors[0].errno or errno.EINVAL)
        raise InputError(f"Cannot listen on {address} ({cause}); choose another address.")


def _resolve(host: str) -> list[str]:
    """Return every IP address that a caller or gRPC may resolve `host` to."""
    if is_wildcard(host):
        return ["0.0.0.0", "::"]
    if host == "localhost":
        return ["127.0.0.1", "::1"]
    return [str(found[4][0]) for found in socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)]


def _try_binding(host: str, port: int) -> OSError | None:
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except OSError as error:
        return error
    return None
