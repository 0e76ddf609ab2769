"""Where a call comes from."""

from urllib.parse import unquote

from walkfit_core.wire import addresses


def address_of(peer: str) -> str:
    """`peer` is like ipv4:10.0.0.2:4711."""
    return unquote(peer).partition(":")[2]


def as_seen(address: str, peer: str) -> str:
    """A caller's own `address`, with the host that it calls from in place of a wildcard."""
    host, port = addresses.split(address)
    if addresses.is_wildcard(host):
        host, _ = addresses.split(address_of(peer))
    return addresses.join(host, port)
