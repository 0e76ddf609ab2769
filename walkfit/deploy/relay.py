"""A tunnel from a container network to services on the host's loopback.

Containers cannot dial the host's loopback, and an address that they can dial is open to others too, where a
firewall or a virtual machine does not hide it altogether. So the host dials in: it keeps one spare connection
to the relay's container. When an agent calls, the relay sends the port that was called down the spare, joins
the two, and the host opens the next spare.
"""

from __future__ import annotations

import asyncio
import contextlib
import functools
from collections.abc import Mapping
from typing import NoReturn, TypeAlias

from walkfit.deploy import COLLECTOR_PORT, COORDINATOR_PORT
from walkfit_core.wire import addresses

SPARE_PORT = 7009

_PORT_BYTES = 2
_REDIAL_SECONDS = 0.1

_Socket: TypeAlias = tuple[asyncio.StreamReader, asyncio.StreamWriter]


async def answer(relay: str, services: Mapping[int, str]) -> NoReturn:
    """Run the host's end of the tunnel. `services` maps each of the relay's ports to a service's address."""

    async def connect(address: str, spare: _Socket) -> None:
        with contextlib.closing(spare[1]), contextlib.suppress(OSError):
            await _join(spare, await asyncio.open_connection(*addresses.split(address)))

    async with asyncio.TaskGroup() as calls:
        while True:
            try:
                with contextlib.ExitStack() as unused:
                    reader, writer = await asyncio.open_connection(*addresses.split(relay))
                    unused.callback(writer.close)
                    port = int.from_bytes(await reader.readexactly(_PORT_BYTES))
                    calls.create_task(connect(services[port], (reader, writer)))
                    unused.pop_all()
            except (OSError, asyncio.IncompleteReadError, KeyError):
                await asyncio.sleep(_REDIAL_SECONDS)


async def _relay() -> None:
    spares: asyncio.Queue[_Socket] = asyncio.Queue()

    async def forward(port: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        spare = await spares.get()
        spare[1].write(port.to_bytes(_PORT_BYTES))
        await _join(spare, (reader, writer))

    for port in (COORDINATOR_PORT, COLLECTOR_PORT):
        await asyncio.start_server(functools.partial(forward, port), "0.0.0.0", port)
    server = await asyncio.start_server(lambda *spare: spares.put_nowait(spare), "0.0.0.0", SPARE_PORT)
    await server.serve_forever()


async def _join(one: _Socket, other: _Socket) -> None:
    async def copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while chunk := await reader.read(2**16):
                writer.write(chunk)
                await writer.drain()

    await asyncio.gather(copy(one[0], other[1]), copy(other[0], one[1]))


if __name__ == "__main__":
    asyncio.run(_relay())
