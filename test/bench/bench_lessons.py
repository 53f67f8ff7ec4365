#!/usr/bin/env python3
"""Sets: pinning a site beside `wget -m`, importing beside `cp -r`, handing out, and large sets.

The site is 200 pages with nine pictures each, 20 MB in all, on loopback. With a delay, the origin
waits that long before each answer. A node's time ends when the command does: with a peer, that is
once the peer has the second copy.
`cp -r` and the import read one folder from the page cache and write to one disk, and each is timed
with a `sync` of that disk after it. Each time is the median of three rounds, taken in turn.

A folder of 100 MB is shared by one machine and kept by two. Then 16 others, each on a 100 Mbit/s
port, take "Download all" at once with curl. That is set against one plain HTTP copy from port to
port, and needs root.

The large set is a site of 30,000 files. The time to open a file is the median over 3,000 files that
are picked at random, in turn with those of a set of 30, on a holder or on a machine with no copy.

The exit status is 1 if a row misses its target.
"""

import functools
import io
import random
import statistics
import sys
import time
import types
import zipfile

from bench_room import MACHINES, Classroom
from harness import Lab, Seeded, bench, need, run
from harness.bench import Figure
from harness.lessons import address, browse, pins, publish, shelved, wait_for_pin, write_files
from harness.origin import Origin
from harness.tls import TlsOrigin, authority

PAGES, PICTURES, PICTURE_BYTES, ROUNDS = 200, 9, 11_000, 3
FILES = PAGES * (1 + PICTURES)
FILMS, FILM_BYTES = 4, 100_000_000
FOLDER_BYTES = 100_000_000
MANY, FEW, OPENINGS = 30_000, 30, 3000


def seconds(function, *args):
    start = time.monotonic()
    function(*args)
    return time.monotonic() - start


def publish_site(web, delay_s=0):
    """Returns the address of its first page, which links to all the others."""
    def add(path, body=None):
        file = publish(web, path, body, size=PICTURE_BYTES)
        web.route(path, lambda request: (time.sleep(delay_s), file(request)))

    for page in range(PAGES):
        pictures = [f"/{page}-{number}.png" for number in range(PICTURES)]
        links = "".join(f"<a href={other}.html></a>" for other in range(1 if page else PAGES))
        add(f"/{page}.html", links + "".join(f"<img src={path}>" for path in pictures))
        for path in pictures:
            add(path)
    return web.url("/0.html")


def publish_films(web):
    films = [web.add(f"/{number}.webm", size=FILM_BYTES) for number in range(FILMS)]
    return publish(web, "/", "".join(f"<video src={film.url}></video>" for film in films)).url


def pin(node, url):
    node.cli("fetch", "--pin", "--depth", 1, url)


def compare(one_round, name, at_most):
    theirs_s, ours_s = map(statistics.median, zip(*(one_round() for _ in range(ROUNDS))))
    return [Figure(f"{{:.2f}} s {name}", theirs_s), Figure("{:.2f} s", ours_s),
            Figure("{:.2f}x the time", ours_s / theirs_s, at_most)]


def load(kind, machines, delay_s=0):
    def one_round():
        with Lab() as lab:
            url, mirror = publish_site(lab.own(kind()), delay_s), lab.folder()
            node, *_ = lab.room(machines, CAFile=authority().file)
            wget_s = seconds(run, need("wget"), "--no-config", "-q", "-m", "-P", mirror,
                             "--ca-certificate", authority().file, url)
            node_s = seconds(pin, node, url)
            assert sum(path.is_file() for path in mirror.rglob("*")) == FILES
            assert pins(node)[url]["objects"] == FILES
            return wget_s, node_s

    return compare(one_round, "wget", 1)


def carry(publisher):
    def synced(function, *args):
        function(*args)
        run("sync", "--file-system", stick)

    def one_round():
        with Lab() as school:
            node = school.node(Key="the passphrase of the school", CacheSize="2G")
            run("sync", "--file-system", stick)
            copy_s = seconds(synced, run, "cp", "-r", stick, school.folder())
            import_s = seconds(synced, node.cli, "import", stick)
            assert pins(node)[url]["complete"]
            return copy_s, import_s

    with Lab() as lab:
        url, home, stick = publisher(lab.origin()), lab.node(CacheSize="2G"), lab.folder()
        pin(home, url)
        home.cli("export", stick)
        return compare(one_round, "cp", 2)


def hand_out(count):
    with Classroom(2) as lab:
        lab.file = lab.origin(lab.hosts[0]).add("/folder.zip", size=FOLDER_BYTES)
        copy = lab.measure(lab.hosts[1:], proxy="")
    with Classroom(MACHINES + 2) as lab:
        files = {f"{number}.bin": Seeded(FOLDER_BYTES // count, number) for number in range(count)}
        room = lab.room(lab.hosts[:2])
        room[0].cli("share", write_files(lab.folder(), files), "--title", "Week 1")
        link = shelved(room[0], "Week 1") + "?zip"
        lab.file = types.SimpleNamespace(url=link, body=browse(room[0], link).body)
        with zipfile.ZipFile(io.BytesIO(lab.file.body)) as archive:
            assert all(archive.read(name) == body for name, body in files.items())
        for node in room.grow(lab.hosts[2:]):
            wait_for_pin(node, "Week 1", machines=2)
        run = lab.measure(lab.hosts[2:])
        return [Figure("{:.2f} s a copy", copy.seconds),
                Figure("{:.2f}x a LAN copy", run.seconds / copy.seconds, 1.5),
                Figure("CPU {:.0%} busy", run.busy)]


def pin_gallery(web, node, count):
    """Pins a site of so many files, and returns the URLs of its pictures."""
    pages = max(1, count // 300)
    pictures = [f"/{number}.png" for number in range(count - pages)]
    for page in range(pages):
        links = "".join(f"<a href={other}.html></a>" for other in range(1 if page else pages))
        publish(web, f"/{page}.html",
                links + "".join(f"<img src={path}>" for path in pictures[page::pages]))
    web.add("/favicon.ico", status=404)
    web.route("*", lambda request: request.reply(
        200, {"Content-Type": "image/png", "ETag": '"1"'}, Seeded(1000, web.url(request.path))))
    node.cli("fetch", "--pin", "--copies", 1, "--depth", 1, web.url("/0.html"), timeout_s=None)
    wait_for_pin(node, web.url("/0.html"), objects=count, complete=True)
    return [web.url(path) for path in pictures]


def open_files(on_holder):
    def open_one(url):
        assert len(client.get(address(reader, url)).body) == 1000

    with Lab() as lab:
        room, dice = lab.room(1, MaxObjects=2 * MANY), random.Random(1)
        sets = [pin_gallery(lab.origin(), room[0], count) for count in (FEW, MANY)]
        reader = room[0] if on_holder else room.add()
        for url in pins(room[0]):
            wait_for_pin(reader, url, complete=True)
        client, rounds = reader.client(), [list(map(dice.choice, sets)) for _ in range(OPENINGS)]
        for url in () if on_holder else sum(rounds, []):
            open_one(url)  # or the large set's would come from the peer, and the small one's not
        times_s = [[seconds(open_one, url) for url in urls] for urls in rounds]
        few_s, many_s = map(statistics.median, zip(*times_s))
        return [Figure(f"{{:.0f}} us of {FEW}", 1e6 * few_s), Figure("{:.0f} us", 1e6 * many_s),
                Figure("{:.2f}x the time", many_s / few_s, 1.2)]


def memory():
    """Pins may take four fifths of MaxObjects, so that is raised just enough."""
    with Lab() as lab:
        node = lab.node(MaxObjects=38_000)
        pin_s = seconds(pin_gallery, lab.origin(), node, MANY)
        return [Figure("{:.1f} s", pin_s), Figure("{:,} KB at most", node.memory_kb[1], 8192)]


ROWS = [
    (f"load {FILES} files alone", functools.partial(load, Origin, 1)),
    (f"load {FILES} files alone, over TLS", functools.partial(load, TlsOrigin, 1)),
    (f"load {FILES} files", functools.partial(load, Origin, 2)),
    (f"load {FILES} files over TLS", functools.partial(load, TlsOrigin, 2)),
    (f"load {FILES} files, 20 ms away", functools.partial(load, Origin, 2, 0.02)),
    (f"import {FILES} files", functools.partial(carry, publish_site)),
    (f"import {FILMS} films of 100 MB", functools.partial(carry, publish_films)),
    (f"share 20 files with {MACHINES} machines", functools.partial(hand_out, 20)),
    (f"share 1000 files with {MACHINES} machines", functools.partial(hand_out, 1000)),
    (f"open one of {MANY} files, on a holder", functools.partial(open_files, True)),
    (f"open one of {MANY} files, elsewhere", functools.partial(open_files, False)),
    (f"memory for {MANY} files", memory),
]


if __name__ == "__main__":
    sys.exit(bench.main(__doc__, ROWS))
