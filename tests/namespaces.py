"""Network namespaces, for networks that loopback cannot stand for. The machine's own gains nothing."""

import os
import secrets
import shutil
import subprocess

import pytest

from tests.fleet import WALKFIT


def require(available, what):
    """Skip a test for want of `what`, except in CI."""
    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"this test needs {what}")


def require_namespaces():
    usable = os.geteuid() == 0 and all(map(shutil.which, ("ip", "tc", "nft", "unshare")))
    require(
        usable and not subprocess.run(["unshare", "--net", "true"]).returncode, "root, iproute2 and nftables"
    )


class Namespace:
    """It is deleted when `stack` closes, after the processes that `start` began have been killed."""

    def __init__(self, stack, address=None):
        self.name, self.address, self._stack = f"walkfit-{secrets.token_hex(4)}", address, stack
        subprocess.run(["ip", "netns", "add", self.name], check=True)
        stack.callback(subprocess.run, ["ip", "netns", "delete", self.name])
        self._enter = ["ip", "netns", "exec", self.name]
        #: The `program` of a service that is to run here.
        self.walkfit = [*self._enter, *WALKFIT]
        self.ip("link set lo up")

    def run(self, *command, text=None):
        return subprocess.run(
            [*self._enter, *command], input=text, text=True, check=True, stdout=subprocess.PIPE
        ).stdout

    def ip(self, *commands):
        self.run("ip", "-batch", "-", text="\n".join(commands))

    def start(self, *command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL):
        """Its input stays open, as the VDE tools exit when it closes."""
        command = [*self._enter, *map(str, command)]
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=stdout, stderr=stderr)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process


class Lan:
    """A switch, with a host called `hub` on it for the coordinator."""

    def __init__(self, stack):
        self._stack = stack
        self._switch = Namespace(stack)
        self._switch.ip("link add lan up type bridge")
        self._hosts = 0
        self.hub = self.host()

    def host(self, rate=None):
        """A new host on the switch. Its wire carries `rate`, such as "64kbit", each way."""
        self._hosts += 1
        host, port = Namespace(self._stack, f"10.77.0.{self._hosts}"), f"port{self._hosts}"
        self._switch.ip(
            f"link add {port} type veth peer name eth0 netns {host.name}", f"link set {port} master lan up"
        )
        host.ip(f"address add {host.address}/24 dev eth0", "link set eth0 up")
        for end, device in ((host, "eth0"), (self._switch, port)) if rate else ():
            end.run(*f"tc qdisc add dev {device} root tbf rate {rate} burst 1600 latency 2s".split())
        return host

    def host_behind_nat(self):
        """A new host, and the router of its own that masquerades for it."""
        router, host = self.host(), Namespace(self._stack, "192.168.77.2")
        router.ip(
            f"link add inside type veth peer name eth0 netns {host.name}",
            "address add 192.168.77.1/24 dev inside",
            "link set inside up",
        )
        router.run("sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward")
        router.run("nft", "-f", "-", text=_NAT)
        host.ip(
            f"address add {host.address}/24 dev eth0",
            "link set eth0 up",
            "route add default via 192.168.77.1",
        )
        return host, router


#: Like a home router, it answers nothing that comes unasked.
_NAT = """table ip router {
    chain out {
        type nat hook postrouting priority 100
        oifname eth0 masquerade
    }
    chain unasked {
        type filter hook input priority 0
        iifname eth0 tcp flags & (syn | ack) == syn counter drop
    }
}"""
