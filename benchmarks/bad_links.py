"""A fit over mutual TLS, across network namespaces whose links delay, reorder and lose packets.

    python -m benchmarks.bad_links [--agents N] [--delay MS] [--jitter MS] [--loss PERCENT] [--seed S]

It needs root, and Debian's iproute2, nftables, vde-switch and vde-wirefilter. Each host has one bad link
to one switch, so a packet crosses two. Nothing is added to the machine's own namespace.
"""

import argparse
import ctypes
import json
import os
import select
import shutil
import signal
import socket
import statistics
import struct
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from tests import pooled
from tests.fleet import WALKFIT, wait_for
from tests.namespaces import Namespace
from walkfit.certs import issue

TOOLS = ("ip", "nft", "vde_switch", "wirefilter")
COORDINATOR_PORT, AGENT_PORT = 7000, 7002
TOLERANCE = 1e-6

PROBE_SECONDS = 0.01
MIN_PROBES = 1000

#: It drops the first packet of every connection that comes in, as a NAT would.
FIREWALL = """table ip firewall {
    chain input {
        type filter hook input priority 0
        tcp flags & (syn | ack) == syn counter drop
    }
}"""


def udp_socket(stack, host):
    """A socket stays in the namespace of the thread that made it."""

    def make():
        with Path("/run/netns", host.name).open() as handle:
            if ctypes.CDLL(None, use_errno=True).setns(handle.fileno(), 0):
                raise OSError(ctypes.get_errno(), "setns")
        return socket.socket(socket.AF_INET, socket.SOCK_DGRAM)

    with ThreadPoolExecutor(1) as thread:
        made = stack.enter_context(thread.submit(make).result())
    made.bind((host.address, 0))
    return made


def build_network(stack, folder, count, options):
    """Each host's wire is: veth, bridge, tap, wirefilter, tap, and then the bridge that they all share."""
    switch = Namespace(stack)
    switch.ip("link add lan up type bridge")
    hosts = [Namespace(stack, f"10.77.0.{index + 1}") for index in range(count)]
    macs = [f"02:77:00:00:00:{index + 1:02x}" for index in range(count)]
    for index, host in enumerate(hosts):
        switch.ip(
            f"link add spur{index} up type bridge",
            f"link add port{index} type veth peer name eth0 address {macs[index]} netns {host.name}",
            f"tuntap add near{index} mode tap",
            f"tuntap add far{index} mode tap",
            f"link set port{index} master spur{index} up",
            f"link set near{index} master spur{index} up",
            f"link set far{index} master lan up",
        )
        host.ip(
            f"address add {host.address}/24 dev eth0",
            "link set lo up",
            "link set eth0 up",
            *(
                f"neighbour add {peer.address} lladdr {mac} dev eth0"
                for peer, mac in zip(hosts, macs, strict=True)
            ),
        )
        hub = folder / f"hub{index}"
        switch.start("vde_switch", "--hub", "--tap", f"near{index}", "--sock", hub)
        wait_for((hub / "ctl").exists)
        faults = ("--delay", f"{options.delay}+{options.jitter}", "--loss", options.loss, "--nofifo")
        switch.start("wirefilter", "-v", f"{hub}:tap://far{index}", *faults)
    wait_for(lambda: "NO-CARRIER" not in switch.run("ip", "link"))
    return hosts


def probe(stack, one, other, busy):
    """Echo datagrams between two hosts while `busy`. Returns the round trips in ms, and the one-way loss."""
    asker, echo = udp_socket(stack, one), udp_socket(stack, other)
    trips, sent, arrived = [], 0, 0

    def listen(seconds):
        nonlocal arrived
        until = time.monotonic() + seconds
        while ready := select.select([asker, echo], [], [], max(0, until - time.monotonic()))[0]:
            stamp, origin = ready[0].recvfrom(8)
            if ready[0] is echo:
                arrived += 1
                echo.sendto(stamp, origin)
            else:
                trips.append(1000 * (time.monotonic() - struct.unpack("d", stamp)[0]))

    while sent < MIN_PROBES or busy():
        asker.sendto(struct.pack("d", time.monotonic()), echo.getsockname())
        sent += 1
        listen(PROBE_SECONDS)
    listen(1)
    return trips, 1 - arrived / sent


def measure(options, *, declared):
    """Every third agent is behind a firewall. If `declared`, it is started with --dial-only."""
    frames = pooled.generate([100 + 50 * index for index in range(options.agents)], 10, seed=options.seed)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        files = pooled.write(frames, folder)
        issue(folder / "certs", ["coordinator", *files])
        centre, *devices = build_network(stack, folder, 1 + len(files), options)
        address, walled = f"{centre.address}:{COORDINATOR_PORT}", devices[::3]
        for device in walled:
            device.run("nft", "-f", "-", text=FIREWALL)
        for device, (name, file) in zip(devices, files.items(), strict=True):
            device.start(
                *(*WALKFIT, "agent", "--name", name, "--data", file, "--tls", folder / "certs" / name),
                *("--coordinator", address),
                "--dial-only" if declared and device in walled else f"--listen=0.0.0.0:{AGENT_PORT}",
            )
        coordinator = centre.start(
            *(*WALKFIT, "coordinator", "--listen", address, "--tls", folder / "certs" / "coordinator"),
            *("--expect", len(files), "--target", "y", "--seed", options.seed, "--timeout", 600, "--json"),
            stdout=subprocess.PIPE,
            stderr=None,
        )
        trips, loss = probe(stack, devices[0], devices[1], lambda: coordinator.poll() is None)
        result = json.load(coordinator.stdout)
        rules = (device.run("nft", "list", "ruleset") for device in walled)
        dropped = sum(int(text.partition("packets")[2].split()[0]) for text in rules)

    error = pooled.error(result, frames) if result["coefficients"] else float("inf")
    low, *_, high = statistics.quantiles(trips, n=20)
    print(
        f"{len(walled)} of {len(files)} agents {'with --dial-only' if declared else 'behind a firewall'}: "
        f"round trip {statistics.median(trips):.0f} ms ({low:.0f} to {high:.0f}), one-way loss {loss:.1%}, "
        f"{dropped} incoming SYNs dropped\n    {result['status']} in {result['seconds']:.1f} s, "
        f"{result['hops']} hops, {result['epochs']} epochs, error {error:.1e}",
        flush=True,
    )
    return result["status"] == "converged" and result["agents"] == sorted(files) and error < TOLERANCE


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--agents", type=int, default=9, choices=range(2, 251), metavar="N")
    parser.add_argument("--delay", type=float, default=20, metavar="MS", help="of each link, each way")
    parser.add_argument("--jitter", type=float, default=5, metavar="MS", help="the most that a delay varies")
    parser.add_argument("--loss", type=float, default=2, metavar="PERCENT", help="of each link, each way")
    parser.add_argument("--seed", type=int, default=0, metavar="S")
    options = parser.parse_args()
    if os.geteuid() or not all(map(shutil.which, TOOLS)):
        print(f"skipped: it needs root, and {', '.join(TOOLS)}")
        return
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    right = [measure(options, declared=declared) for declared in (False, True)]
    sys.exit(0 if all(right) else "A fit did not match the pooled one.")


if __name__ == "__main__":
    main()
