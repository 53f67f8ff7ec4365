"""Machines on one switch, each a network namespace.

The switch is a bridge in a namespace of its own, so nothing touches this machine's interfaces. The
namespaces have no names: a file descriptor holds each, so they cannot collide or outlive the test.
"""

import contextlib
import ctypes
import json
import os
import unittest

from . import program
from .client import Client

_CLONE_NEWNET = 0x40000000
_THIS_THREAD = "/proc/thread-self/ns/net"


def _libc(function, *args):
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*args) != 0:
        raise OSError(ctypes.get_errno(), f"{function}: {os.strerror(ctypes.get_errno())}")


@contextlib.contextmanager
def _excursion():
    """Brings this thread back to the namespace that it is in now."""
    with open(_THIS_THREAD) as home:
        try:
            yield
        finally:
            _libc("setns", home.fileno(), _CLONE_NEWNET)


class Machine:
    """Somewhere to run things. This base class is the real machine, as seen over loopback."""

    ip = "127.0.0.1"

    def inside(self):
        """A context whose new sockets, threads and processes belong to this machine for good."""
        return contextlib.nullcontext()

    def run(self, *command, **options):
        """As program.run()."""
        with self.inside():
            return program.run(*command, **options)

    def client(self, address, **options):
        with self.inside():
            return Client(address, **options)


LOOPBACK = Machine()


class Namespace(Machine):
    def __init__(self):
        with _excursion():
            _libc("unshare", _CLONE_NEWNET)
            self._handle = open(_THIS_THREAD)
        self.path = f"/proc/{os.getpid()}/fd/{self._handle.fileno()}"

    @contextlib.contextmanager
    def inside(self):
        with _excursion():
            _libc("setns", self._handle.fileno(), _CLONE_NEWNET)
            yield

    def configure(self, *lines):
        """Runs commands of ip(8): configure("address flush dev eth0")."""
        self.run(program.need("ip", "iproute2"), "-batch", "-", input="\n".join(lines) + "\n")

    def shape(self, device, mbit):
        """Limits what leaves by a device, with a burst of about 2 ms and a queue of 50 ms."""
        self.run(program.need("tc", "iproute2"), "qdisc", "replace", "dev", device, "root", "tbf",
                 "rate", f"{mbit}mbit", "burst", max(16_000, int(mbit * 250)), "latency", "50ms")

    def close(self):
        self._handle.close()


class Host(Namespace):
    """A machine whose eth0, at `ip`, is plugged into the switch's `port`. No route leads out."""

    def __init__(self, switch, number):
        super().__init__()
        self.switch, self.port, self.ip = switch, f"port{number}", f"10.77.0.{number}"
        switch.configure(f"link add {self.port} type veth peer name eth0 netns {self.path}",
                         f"link set {self.port} addrgenmode none",
                         f"link set {self.port} master bridge0 up")
        self.configure("link set lo up",
                       "link set eth0 addrgenmode none",
                       f"address add {self.ip}/24 broadcast + dev eth0",
                       "link set eth0 up")

    def limit(self, mbit):
        """Sets the speed of its port, in both directions."""
        self.shape("eth0", mbit)
        self.switch.shape(self.port, mbit)

    def unplug(self):
        """Its packets vanish, and neither side is told."""
        self.switch.configure(f"link set {self.port} nomaster")

    def plug(self):
        self.switch.configure(f"link set {self.port} master bridge0")

    @property
    def bytes_sent(self):
        """As its interface counts them, with the packets' headers."""
        return self._counter("tx")

    @property
    def bytes_received(self):
        return self._counter("rx")

    def _counter(self, direction):
        shown = self.run(program.need("ip", "iproute2"), "-json", "-stats", "link", "show", "eth0")
        return json.loads(shown.stdout)[0]["stats64"][direction]["bytes"]


class Lan:
    """A /24. `switch` is the bridge's namespace, the place for captures and packet filters."""

    def __init__(self):
        program.need("ip", "iproute2")
        try:
            self.switch = Namespace()
        except OSError as error:
            raise unittest.SkipTest(f"needs root, to make network namespaces ({error})") from None
        self.hosts = []
        self.switch.configure("link add bridge0 type bridge mcast_snooping 0",
                              "link set bridge0 addrgenmode none",
                              "link set bridge0 up")

    def host(self, mbit=None):
        """Plugs in another machine."""
        host = Host(self.switch, len(self.hosts) + 1)
        self.hosts.append(host)
        if mbit:
            host.limit(mbit)
        return host

    def uplink(self, mbit=20):
        """The rest of the world, as one machine behind a slow port: the place for origins."""
        return self.host(mbit)

    def close(self):
        for namespace in *self.hosts, self.switch:
            namespace.close()
