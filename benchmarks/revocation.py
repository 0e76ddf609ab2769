"""What revocation costs a server with 1,000 connections under TLS, before and when a name is revoked.

The callers are in a second process. Each holds a health Watch open, in place of an agent's stream.
"""

import asyncio
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import AsyncExitStack
from pathlib import Path
from unittest.mock import patch

import psutil
from grpc_health.v1.health_pb2 import HealthCheckRequest
from grpc_health.v1.health_pb2_grpc import HealthStub

from walkfit.certs import issue, revoke
from walkfit_core.wire.tls.security import COORDINATOR, Security
from walkfit_core.wire.transport import endpoints
from walkfit_core.wire.transport.channel import Channel
from walkfit_core.wire.transport.interceptor import RevocationInterceptor

CALLERS = 1000
IDLE_SECONDS = 5


async def call(folder, address):
    identity = Security.load(Path(folder, "site"), "site").identity
    callers, calls = [Security(identity) for _ in range(CALLERS)], []
    async with AsyncExitStack() as stack:
        for security in callers:
            channel = endpoints.open_channel(address, COORDINATOR, security, max_message=2**20)
            stack.push_async_callback(channel.close)
            await channel.sync_revocations()
            calls.append(HealthStub(channel).Watch(HealthCheckRequest()))
            await calls[-1].read()
        print(flush=True)
        for security in callers:
            await security.revocations.wait_for_list()
        print(flush=True)
        await asyncio.Event().wait()


async def serve(folder, mode):
    issue(folder, [COORDINATOR, "site", "lost"])
    security, process = Security.load(folder / COORDINATOR, COORDINATOR), psutil.Process()
    async with endpoints.serving("None", lambda _: None, "127.0.0.1:0", security, max_message=2**20) as at:
        callers = await asyncio.create_subprocess_exec(
            sys.executable, "-m", __spec__.name, mode, folder, at, stdout=subprocess.PIPE
        )

        async def cost(work):
            before = time.process_time()
            assert await work, "the callers have failed"
            return f"{1000 * (time.process_time() - before):.0f} ms"

        try:
            memory = process.memory_info().rss
            line = f"{mode}: CPU to connect {await cost(callers.stdout.readline())}"
            line += f", to idle for {IDLE_SECONDS} s {await cost(asyncio.sleep(IDLE_SECONDS, True))}"
            line += f"; memory {(process.memory_info().rss - memory) / 2**20:.0f} MiB"
            if mode == "with":
                revoke(folder, ["lost"])
                line += f"; CPU to spread a list {await cost(callers.stdout.readline())}"
            print(line)
        finally:
            callers.kill()
            await callers.wait()
            await asyncio.sleep(1)  # for their calls to end here


def main(mode, *target):
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    if mode == "without":
        patch.object(Channel, "_begin_sharing", lambda self: None).start()
        patch.object(
            RevocationInterceptor, "intercept_service", lambda self, onward, details: onward(details)
        ).start()
    if target:
        asyncio.run(call(*target))
    else:
        with tempfile.TemporaryDirectory() as folder:
            asyncio.run(serve(Path(folder), mode))


if sys.argv[1:]:
    main(*sys.argv[1:])
else:
    for each in ("without", "with"):
        subprocess.run([sys.executable, "-m", __spec__.name, each], check=True)
