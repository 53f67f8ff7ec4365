#!/usr/bin/env python3
"""A room installs the same packages at once, with real tools, from a mirror that speaks TLS.

Each machine is a network namespace on a 100 Mbit/s port, and the mirror is behind 20 Mbit/s. Copies
are the package bytes that the mirror sent, over those of a lone install without a cache; time is
that of the last machine, over that install's. Index bytes are the whole room's.

All the machines share this one's processors. The floor is the processor time of eight lone installs
spread over them, as a share of the lone install's time: no cache can take the room below it.

A cold machine installs 20 packages with 1,000 versions each in gzipped indexes, from a mirror
behind 20 Mbit/s and 100 ms, once direct and once through an empty node. Bytes are all that the
mirror's interface sent. The course is a generated npm project, which is recorded at home and comes
by stick to a room with no line.

Needs root, and the tools of .ci/packages/https.sh. The exit status is 1 if a row misses its target.
"""

import functools
import os
import re
import resource
import statistics
import sys
import time
from pathlib import Path

from harness import Lab, bench, lessons, need, together, tools, wait_until
from harness.bench import Figure
from harness.repositories import payload
from harness.tls import TlsOrigin, authority, children, mapped

MACHINES, PORT_MBIT, UPLINK_MBIT = 8, 100, 20
PACKAGES = {"alpha": 20_000_000, "gamma": 8_000_000, "delta": 1_500_000, "beta": 500_000}
SMALL_FILES, ROUNDS = 300, 3
ROUND_TRIP_S, COLD_PACKAGES, COURSE_PACKAGES = 0.1, 20, 250


def seconds(function, *args):
    start = time.monotonic()
    function(*args)
    return time.monotonic() - start


def processor_seconds():
    """Of the children that have ended."""
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def install_at_once(tool):
    with Lab() as lab:
        lan = lab.lan()
        mirror = tool.Repository(lab.own(TlsOrigin(lan.uplink(UPLINK_MBIT))))
        for name, size in PACKAGES.items():
            mirror.publish(name, size)
        room = lab.room([lan.host(PORT_MBIT) for _ in range(MACHINES)], CAFile=authority().file)
        alone, *users = (tool(lab.folder(), node, mirror) for node in [room[0], *room])
        variables = {user: user.variables() for user in users}

        before = processor_seconds()
        lone_s = seconds(alone.shell, alone.command(PACKAGES))
        floor_s = (processor_seconds() - before) * MACHINES / os.cpu_count()
        lone_files, lone_indexes = mirror.file_bytes, mirror.index_bytes
        room_s = seconds(together, lambda user: user.shell(
            variables[user] + user.command(PACKAGES)), users)

        expected = {payload(name, size) for name, size in PACKAGES.items()}
        assert all(user.payloads() == expected for user in users), "a machine got wrong bytes"
        return [Figure("{:.2f} copies", mirror.file_bytes / lone_files - 1, 1.05),
                Figure("{:.2f}x the time", room_s / lone_s, 1.3),
                Figure("floor {:.2f}x", floor_s / lone_s),
                Figure("{} B of index", mirror.index_bytes - lone_indexes)]


def cold_machine(tool):
    with Lab() as lab:
        lan = lab.lan()
        far = lan.host(UPLINK_MBIT, 2 * ROUND_TRIP_S)  # as the other end adds no delay
        mirror = tool.Repository(lab.own(TlsOrigin(far)))
        mirror.history = 1000
        names = [f"pack{number}" for number in range(COLD_PACKAGES)]
        for name in names:
            mirror.publish(name, 200_000)
        node = lab.node(lan.host(), CAFile=authority().file)

        def cost(through):
            user = tool(lab.folder(), node, mirror)
            script, before = user.variables() * through + user.command(names), far.bytes_sent
            took_s = seconds(user.shell, script)
            assert len(user.payloads()) == len(names), "a package is missing"
            return far.bytes_sent - before, took_s

        (direct_bytes, direct_s), (node_bytes, node_s) = cost(False), cost(True)
        return [Figure("{:.1f} MB direct", direct_bytes / 1e6),
                Figure("{:.2f}x the bytes", node_bytes / direct_bytes, 1.05),
                Figure("{:.1f} s direct", direct_s),
                Figure("{:.2f}x the time", node_s / direct_s, 1.2)]


def course():
    with Lab() as lab:
        lan, stick = lab.lan(), lab.folder()
        mirror = tools.Npm.Repository(lab.own(TlsOrigin(lan.host())))
        mirror.history = 50
        names = [f"pack{number}" for number in range(COURSE_PACKAGES)]
        for number, name in enumerate(names):
            mirror.publish(name, 60_000, needs=names[4 * number + 1:4 * number + 5])
        home = lab.node(lan.host(), CAFile=authority().file)
        teacher = tools.Npm(lab.folder(), home, mirror)
        record_s = seconds(teacher.record, "Web", names[0])
        home.cli("export", stick)
        home.stop()
        mirror.origin.stop()

        room = lab.room([lan.host(PORT_MBIT) for _ in range(MACHINES)])
        room[0].cli("import", stick)
        wait_until(lambda: all(map(lessons.pins, room)), "the course to be listed")
        pupils = [tools.Npm(lab.folder(), node, mirror) for node in room]
        room_s = seconds(together, lambda pupil: pupil.install(
            names[0], course="Web", timeout_s=None), pupils)
        whole = [pupil for pupil in pupils
                 if (pupil.payloads(), pupil.lock()) == (teacher.payloads(), teacher.lock())]
        return [Figure("{} packages", len(teacher.payloads()), at_least=COURSE_PACKAGES),
                Figure("{:.1f} s to record", record_s),
                Figure("{} have it all", len(whole), at_least=MACHINES),
                Figure("in {:.1f} s", room_s)]


def small_files():
    """Files of 10 KB that nobody has, in a row, over one connection."""
    with Lab() as lab:
        lan = lab.lan()
        web = lab.own(TlsOrigin(lan.uplink(UPLINK_MBIT)))
        node, _ = lab.room([lan.host(PORT_MBIT), lan.host(PORT_MBIT)], CAFile=authority().file,
                           HTTPSHosts=web.name)

        def fetch(round_name, address):
            urls = [address(web.add(f"/{round_name}/{number}", size=10_000).url)
                    for number in range(SMALL_FILES)]
            return seconds(node.host.run, need("curl"), "--disable", "--silent", "--fail-early",
                           "--fail", "--cacert", authority().file, *urls)

        rounds = [(fetch(f"direct{n}", str), fetch(f"node{n}", lambda url: node.url(mapped(url))))
                  for n in range(ROUNDS)]
        direct_s, node_s = map(statistics.median, zip(*rounds))
        return [Figure("{:.2f} s direct", direct_s),
                Figure("{:.2f}x the time", node_s / direct_s, 1)]


def memory():
    """Downloads from 32 hosts at once, on loopback. The children's is their share (PSS)."""
    with Lab() as lab:
        node = lab.node(CAFile=authority().file, HTTPSHosts="localhost")
        files = [lab.own(TlsOrigin()).add("/file", size=4_000_000) for _ in range(32)]
        counts = together(lambda file: sum(map(len, node.open(mapped(file.url)).pieces())), files)
        assert counts == [4_000_000] * len(files)
        shares = [int(re.search(r"Pss: +(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text())[1])
                  for pid in children(node)]
        return [Figure("{} KB the node", node.memory_kb[1], 8192),
                Figure("{} children", len(shares)), Figure("{} KB in them", sum(shares))]


ROWS = [
    *((f"{tool.__name__.lower()}, {MACHINES} machines", functools.partial(install_at_once, tool))
      for tool in (tools.Pip, tools.Uv, tools.Npm, tools.Pnpm, tools.Conda, tools.Mamba,
                   tools.Cargo, tools.Go, tools.Apt)),
    *((f"{tool.__name__.lower()}, a cold machine", functools.partial(cold_machine, tool))
      for tool in (tools.Pip, tools.Uv, tools.Npm, tools.Pnpm, tools.Mamba, tools.Cargo, tools.Go)),
    (f"a course of npm, {MACHINES} machines", course),
    (f"{SMALL_FILES} small files", small_files),
    ("memory", memory),
]


if __name__ == "__main__":
    sys.exit(bench.main(__doc__, ROWS))
