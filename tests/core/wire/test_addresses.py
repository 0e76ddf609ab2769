"""Which addresses may be listened on."""

import socket

import pytest

from walkfit_core.errors import InputError
from walkfit_core.wire import addresses


@pytest.mark.parametrize("held", ["127.0.0.1", "::1"])
@pytest.mark.parametrize("host", ["localhost", "0.0.0.0", "::"])
def test_a_port_is_in_use_if_any_address_of_its_host_is(held, host):
    try:
        holder = socket.create_server((held, 0), family=socket.AF_INET6 if ":" in held else socket.AF_INET)
    except OSError:
        pytest.skip(f"this machine has no {held}")
    address = addresses.join(host, holder.getsockname()[1])
    with holder, pytest.raises(InputError, match="is in use"):
        addresses.check_listenable(address, exposed=True)
    addresses.check_listenable(address, exposed=True)
