#!/usr/bin/env python3
"""A room downloads one file at the same moment: p2pcache beside Squid and no cache.

Each machine is a network namespace on a 100 Mbit/s port, the origin is behind 20 Mbit/s, and the
client is curl. Copies are the bytes that crossed the uplink, over those of a lone download without
a cache; time is that of the last machine, over that download's. Every body is checked.

Needs root. The exit status is 1 if a row misses its target.
"""

import collections
import functools
import sys
import time

from harness import Lab, background, bench, need, together
from harness.bench import Figure, squid
from harness.line import MIB, home_of, report, wait_until_idle

SIZE, PORT_MBIT, UPLINK_MBIT, MACHINES = 12_000_000, 100, 20, 16
COPIES, TIME = 1.02, 1.15  # the targets for a room in which nothing goes wrong

Run = collections.namedtuple("Run", "seconds bytes")


class Classroom(Lab):
    """Machines on a switch, and a file behind the uplink."""

    def __init__(self, machines, **options):
        super().__init__()
        self.machines, self.options = machines, options

    def __enter__(self):
        self.net, self.downloads = self.lan(), self.folder()
        self.uplink = self.net.uplink(UPLINK_MBIT)
        self.file = self.origin(self.uplink).add("/lesson.iso", size=SIZE, **self.options)
        self.hosts = [self.net.host(PORT_MBIT) for _ in range(self.machines)]
        return self

    def curl(self, host, proxy="127.0.0.1:3128", *options, check=True):
        """Returns when the download ended."""
        host.run(need("curl"), "--disable", "--silent", "--show-error", "--fail", "--proxy", proxy,
                 "--output", self.downloads / host.ip, *options, self.file.url,
                 check=check, timeout_s=600)
        return time.monotonic()

    def measure(self, download, hosts):
        """Calls download(host) on all at once, and checks what they got."""
        before, start = self.uplink.bytes_sent, time.monotonic()
        seconds = max(together(download, hosts)) - start
        body = bytes(self.file.body)
        for host in hosts:
            assert (self.downloads / host.ip).read_bytes() == body, f"{host.ip} got wrong bytes"
        return Run(seconds, self.uplink.bytes_sent - before)


@functools.cache
def lone():
    with Classroom(1) as lab:
        return lab.measure(lambda host: lab.curl(host, ""), lab.hosts)


def ratios(run, copies=None, slowdown=None):
    return [Figure("{:.2f} copies", run.bytes / lone().bytes, copies),
            Figure("{:.2f}x the time", run.seconds / lone().seconds, slowdown)]


def no_cache():
    with Classroom(MACHINES) as lab:
        return ratios(lab.measure(lambda host: lab.curl(host, ""), lab.hosts))


def squid_siblings():
    with Classroom(MACHINES) as lab:
        for host in lab.hosts:
            squid(lab, host, [other for other in lab.hosts if other is not host])
        return ratios(lab.measure(lab.curl, lab.hosts))


def squid_central():
    with Classroom(MACHINES) as lab:
        server = lab.net.host(PORT_MBIT)
        squid(lab, server)
        return ratios(lab.measure(lambda host: lab.curl(host, f"{server.ip}:3128"), lab.hosts))


def at_once(machines, **options):
    with Classroom(machines, **options) as lab:
        lab.room(lab.hosts)
        return ratios(lab.measure(lab.curl, lab.hosts), COPIES, TIME)


def staggered(spread_s):
    """The machines start one by one. One that starts late still needs a LAN copy's time."""
    with Classroom(MACHINES) as lab:
        lab.room(lab.hosts)

        def download(host):
            time.sleep(spread_s * lab.hosts.index(host) / (MACHINES - 1))
            return lab.curl(host)

        return ratios(lab.measure(download, lab.hosts), COPIES, TIME)


def one_holder(machines):
    """Against one copy from port to port, by plain HTTP."""
    with Classroom(2) as lab:
        lab.file = lab.origin(lab.hosts[0]).add("/lesson.iso", size=SIZE)
        copy = lab.measure(lambda host: lab.curl(host, ""), lab.hosts[1:])
    with Classroom(machines) as lab:
        lab.room(lab.hosts)
        lab.curl(lab.hosts[0])
        run = lab.measure(lab.curl, lab.hosts[1:])
        return [Figure("{:.2f} copies", run.bytes / lone().bytes, COPIES - 1),
                Figure("{:.2f}x a LAN copy", run.seconds / copy.seconds, 2)]


def with_a_laggard(place, mbit=None, options=()):
    """One machine is slow. The machines start 20 ms apart, so that it has this place in line."""
    with Classroom(MACHINES) as lab:
        lab.room(lab.hosts)
        laggard = lab.hosts[place]
        if mbit:
            laggard.limit(mbit)

        def download(host):
            time.sleep(0.02 * lab.hosts.index(host))
            if host is laggard:
                return lab.curl(host, "127.0.0.1:3128", "--max-time", 12, *options, check=False)
            return lab.curl(host)

        slow = background(download, laggard)
        run = lab.measure(download, [host for host in lab.hosts if host is not laggard])
        slow.result()
        return ratios(run, COPIES if place or not mbit else 1.1, TIME)


def with_a_failure(how, who, copies=1.1, **options):
    """A node fails after 2 s. The delay is against a lone download."""
    with Classroom(MACHINES, **options) as lab:
        room = lab.room(lab.hosts)
        home = home_of(room, lab.file.url)
        line = [node for node in room if node is not home]
        line.insert(4, home)
        victim = line[{"first": 0, "home": 4, "middle": 8}[who]]
        order = [node.host for node in line]

        def download(host):
            time.sleep(0.02 * order.index(host))
            if host is victim.host:
                return lab.curl(host, "127.0.0.1:3128", "--max-time", 3, check=False)
            return lab.curl(host)

        def fail():
            time.sleep(2)
            source = report(victim, "downloads")[0]["source"]
            assert (source == "Internet") == (who == "first"), f"the {who} reads from {source}"
            victim.host.unplug() if how == "unplug" else getattr(victim, how)()

        side = background(download, victim.host), background(fail)
        run = lab.measure(download, [host for host in order if host is not victim.host])
        for future in side:
            future.result()
        return [Figure("{:.2f} copies", run.bytes / lone().bytes, copies),
                Figure("{:.2f} s later", run.seconds - lone().seconds, 3)]


def memory():
    """The highest peak among three nodes in a line, on loopback."""
    def peak_kb(size):
        with Lab() as lab:
            file, room = lab.origin().add("/file", size=size), lab.room(3)
            counts = together(lambda node: sum(map(len, node.open(file.url).pieces())), room)
            assert counts == [size] * 3 and len(file.requests) == 1
            wait_until_idle(room)
            return max(node.memory_kb[1] for node in room)

    small, large = peak_kb(10 * MIB), peak_kb(1000 * MIB)
    return [Figure("{} KB for 10 MB", small), Figure("{} KB for 1000 MB", large, 1.2 * small)]


ROWS = [
    ("a lone download", lambda: [Figure("{:.2f} s", lone().seconds)]),
    ("no cache, 16 machines", no_cache),
    ("Squid siblings, 16 machines", squid_siblings),
    ("Squid central, 16 machines", squid_central),
    *((f"p2pcache, {count} machines", functools.partial(at_once, count)) for count in (16, 32, 60)),
    ("p2pcache, unknown length", lambda: at_once(MACHINES, framing="chunked")),
    ("p2pcache, staggered over 1 s", lambda: staggered(1)),
    ("p2pcache, staggered over 3 s", lambda: staggered(3)),
    ("p2pcache, one holder of 16", lambda: one_holder(16)),
    ("p2pcache, one holder of 32", lambda: one_holder(32)),
    ("p2pcache, slow client first", lambda: with_a_laggard(0, options=["--limit-rate", "10k"])),
    *((f"p2pcache, 10 Mbit/s port {name}", functools.partial(with_a_laggard, place, 10))
      for name, place in (("first", 0), ("second", 1), ("in the middle", 8))),
    *((f"p2pcache, {how} the {who}", functools.partial(with_a_failure, how, who))
      for how in ("kill", "freeze") for who in ("first", "middle", "home")),
    ("p2pcache, unplug the first", lambda: with_a_failure("unplug", "first")),
    ("p2pcache, kill the first, unknown length",
     lambda: with_a_failure("kill", "first", framing="chunked")),
    ("p2pcache, kill the first, no ranges",
     lambda: with_a_failure("kill", "first", None, ranges=False)),
    ("p2pcache, kill the first, no validator",
     lambda: with_a_failure("kill", "first", None, ranges=False, etag=None, modified=None)),
    ("p2pcache, memory", memory),
]


if __name__ == "__main__":
    sys.exit(bench.main(__doc__, ROWS))
