#!/usr/bin/env python3
"""Real package tools install from a mirror that speaks TLS. Each machine is a network namespace.

The first three kinds of row install the projects of harness/projects.py from nginx or Verdaccio.
Every user starts with an empty cache, and must end with the same packages and lock file.

cold: one machine behind 20 Mbit/s and 100 ms, direct and then through an empty node. Bytes are all
that the mirror's interface sent.

room: eight machines at once, on 100 Mbit/s ports, with the mirror behind 20 Mbit/s. Copies are the
package bytes that the mirror sent, over those of a lone install without a cache. Then come that
install's index bytes, the most that one of the eight was sent, and their sum. All count bodies.

course: the project is recorded at home, and comes by stick to eight machines with no line.

large: as room, with four packages of 30 MB in all and tiny indexes. Time is that of the last
machine, over the lone install's. All the machines share this one's processors. The floor is the
processor time of eight lone installs spread over them, as a share of the lone install's time: no
cache can take the room below it.

Needs root, nginx, zstd and the tools of .ci/packages/https.sh. On first use, npm fetches Verdaccio
and the Vite project's packages into .build. The exit status is 1 if a row misses its target.
"""

import concurrent.futures
import fcntl
import functools
import os
import re
import resource
import statistics
import sys
import time
from pathlib import Path

from harness import Lab, background, bench, lessons, need, projects, together, tools, wait_until
from harness.bench import Figure
from harness.mirror import Mirror, Verdaccio
from harness.ports import accepts
from harness.repositories import payload
from harness.tls import TlsOrigin, authority, children, mapped

MACHINES, PORT_MBIT, UPLINK_MBIT = 8, 100, 20
PACKAGES = {"alpha": 20_000_000, "gamma": 8_000_000, "delta": 1_500_000, "beta": 500_000}
SMALL_FILES, ROUNDS = 300, 3
ROUND_TRIP_S, LONGEST_S = 0.1, 1800

PROJECTS = {
    "pip": (tools.Pip, projects.Python, Mirror),
    "uv": (tools.Uv, projects.Python, Mirror),
    "npm install, nginx": (tools.Npm, projects.Vite, Mirror),
    "npm install, Verdaccio": (tools.Npm, projects.Vite, Verdaccio),
    "npm ci, nginx": (tools.Npm, projects.LockedVite, Mirror),
    "npm ci, Verdaccio": (tools.Npm, projects.LockedVite, Verdaccio),
    "pnpm": (tools.Pnpm, projects.Vite, Mirror),
    "conda": (tools.Conda, projects.Conda, Mirror),
    "mamba": (tools.Mamba, projects.Conda, Mirror),
    "cargo": (tools.Cargo, projects.Rust, Mirror),
    "go get": (tools.Go, projects.Go, Mirror),
}


def seconds(function, *args):
    start = time.monotonic()
    function(*args)
    return time.monotonic() - start


def processor_seconds():
    """Of the children that have ended."""
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def at_once(commands, direct=False, course=None):
    """Runs each user's command in a shell, and returns the seconds until the last has ended.

    A shell evaluates `p2pcache env` at login, so the clock starts when all have done that.
    """
    gate = next(iter(commands)).home / "gate"

    def start(user):
        login = ":" if direct else user.prepare(course)
        return background(user.shell, f"{login}\n: >~/ready\n{need('flock')} -s {gate} sh -c :\n"
                          + commands[user], timeout_s=LONGEST_S)

    with open(gate, "w") as closed:
        fcntl.flock(closed, fcntl.LOCK_EX)
        shells = {user: start(user) for user in commands}
        wait_until(lambda: all((user.home / "ready").exists() or shell.done()
                               for user, shell in shells.items()), "the logins", LONGEST_S)
    took_s = seconds(concurrent.futures.wait, shells.values())
    for shell in shells.values():
        shell.result()
    return took_s


def large_packages(tool):
    with Lab() as lab:
        lan = lab.lan()
        mirror = tool.Repository(lab.own(TlsOrigin(lan.uplink(UPLINK_MBIT))))
        for name, size in PACKAGES.items():
            mirror.publish(name, size)
        room = lab.room([lan.host(PORT_MBIT) for _ in range(MACHINES)], CAFile=authority().file)
        alone, *users = (tool(lab.folder(), node, mirror) for node in [room[0], *room])

        before = processor_seconds()
        lone_s = seconds(alone.shell, alone.command(PACKAGES))
        floor_s = (processor_seconds() - before) * MACHINES / os.cpu_count()
        lone_files, lone_indexes = mirror.file_bytes, mirror.index_bytes
        room_s = at_once({user: user.command(PACKAGES) for user in users})

        expected = {payload(name, size) for name, size in PACKAGES.items()}
        assert all(user.payloads() == expected for user in users), "a machine got wrong bytes"
        return [Figure("{:.2f} copies", mirror.file_bytes / lone_files - 1, 1.05),
                Figure("{:.2f}x the time", room_s / lone_s, 1.3),
                Figure("floor {:.2f}x", floor_s / lone_s),
                Figure("{} B of index", mirror.index_bytes - lone_indexes)]


def publish(lab, host, project, server):
    """Starts a mirror that has all that the project needs."""
    mirror = server(lab, host)
    project = project(mirror)
    mirror.start()
    return mirror, project


def install(lab, tool, project, nodes, **how):
    """A new user on each node's machine installs the project: (seconds, what each then has)."""
    users = [tool(lab.folder(), node, project) for node in nodes]
    took_s = at_once({user: project.begin(user) for user in users}, **how)
    if "course" in how and isinstance(project, projects.Vite):
        users[-1].shell("node_modules/.bin/vite build", timeout_s=LONGEST_S)
    return took_s, [project.installed(user) for user in users]


def round_trip_s(near, far):
    with near.inside():
        return min(seconds(accepts, (far.ip, 443)) for _ in range(3))


def cold_machine(tool, project, server):
    with Lab() as lab:
        lan = lab.lan()
        far = lan.host(UPLINK_MBIT, 2 * ROUND_TRIP_S)  # as the other end adds no delay
        mirror, project = publish(lab, far, project, server)
        node = lab.node(lan.host(), CAFile=authority().file)

        def cost(direct):
            before = far.bytes_sent
            took_s, installed = install(lab, tool, project, [node], direct=direct)
            sent, = mirror.take_counts().values()
            return installed, took_s, far.bytes_sent - before, len(sent.connections)

        installed, took_s, sent, connections = zip(cost(direct=True), cost(direct=False))
        assert installed[0] == installed[1], "the node changed what was installed"
        assert node.stats()["machine"]["uplink_bytes"] > sent[0] / 2, "the node was passed by"
        return [Figure("{:.0f} ms", 1000 * round_trip_s(node.host, far)),
                Figure("{0[0]}:{0[1]} connections", connections),
                Figure("{:.1f} MB direct", sent[0] / 1e6),
                Figure("{:.3f}x the bytes", sent[1] / sent[0], 1.05),
                Figure("{:.1f} s direct", took_s[0]),
                Figure("{:.2f}x the time", took_s[1] / took_s[0], 1.2)]


def cold_room(tool, project, server):
    with Lab() as lab:
        lan = lab.lan()
        mirror, project = publish(lab, lan.uplink(UPLINK_MBIT), project, server)
        room = lab.room([lan.host(PORT_MBIT) for _ in range(MACHINES)], CAFile=authority().file)
        _, expected = install(lab, tool, project, room[:1], direct=True)
        direct, = mirror.take_counts().values()
        _, got = install(lab, tool, project, room)
        assert got == expected * MACHINES, "a node changed what was installed"
        sent = mirror.take_counts().values()
        most = max(each.indexes for each in sent)
        return [Figure("{:.1f} MB of packages", direct.packages / 1e6),
                Figure("{:.3f} copies", sum(each.packages for each in sent) / direct.packages,
                       1.05),
                Figure("{} B of index", direct.indexes),
                Figure("{} B at most", most, direct.indexes),
                Figure("{} B in all", sum(each.indexes for each in sent))]


def course(tool, project, server):
    with Lab() as lab:
        lan, stick = lab.lan(), lab.folder()
        mirror, project = publish(lab, lan.host(), project, server)
        home = lab.node(lan.host(), CAFile=authority().file, Key="the teacher's own passphrase")
        teacher = tool(lab.folder(), home, project)
        teacher.shell(f"p2pcache record --title Web -- {project.begin(teacher)}", timeout_s=None)
        _, (expected,) = install(lab, tool, project, [home], direct=True)
        home.cli("export", stick)
        home.stop()
        mirror.host.unplug()

        room = lab.room([lan.host(PORT_MBIT) for _ in range(MACHINES)])
        room[0].cli("import", stick)
        wait_until(lambda: all(map(lessons.pins, room)), "the course to be listed")
        room_s, got = install(lab, tool, project, room, course="Web")
        stick_bytes = sum(file.stat().st_size for file in stick.rglob("*") if file.is_file())
        return [Figure("{} packages", len(expected[0])),
                Figure("{:.1f} MB of stick", stick_bytes / 1e6),
                Figure("{} have it all", got.count(expected), at_least=MACHINES),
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
    *((f"{kind}: {name}", functools.partial(measure, *project))
      for kind, measure in (("cold", cold_machine), ("room", cold_room), ("course", course))
      for name, project in PROJECTS.items()),
    *((f"large: {tool.__name__.lower()}", functools.partial(large_packages, tool))
      for tool in (tools.Pip, tools.Uv, tools.Npm, tools.Pnpm, tools.Conda, tools.Mamba,
                   tools.Cargo, tools.Go, tools.Apt)),
    (f"{SMALL_FILES} small files", small_files),
    ("memory", memory),
]


if __name__ == "__main__":
    sys.exit(bench.main(__doc__, ROWS))
