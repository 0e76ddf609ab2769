"""Finding the network address that a gRPC call comes from."""

from urllib.parse import unquote

from walkfit_core.wire import addresses


def address_of(peer: str) -> str:
    """Return the HOST:PORT in a gRPC peer string such as ipv4:10.0.0.2:4711."""
    return unquote(peer).partition(":")[2]


def as_seen(address: str, peer: str) -> str:
    """Return the `address` that a caller reports, with a wildcard replaced by the host it calls from."""
    host, port = addresses.split(address)
    if addresses.is_wildcard(host):
        host, _ = addresses.split(address_of(peer))
    return addresses.join(host, port)
