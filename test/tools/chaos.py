#!/usr/bin/env python3
"""A room under load while its machines, its network and its origin fail. Every body is checked.

Eight nodes on a Lan lose a fifth of their datagrams throughout. They are killed, restarted, frozen
and partitioned, and the origin stalls, hangs, resets connections and changes its files. New files
keep taking the place of old ones, so that most requests have to leave their node. A stall ends by
itself; a hang does not, and only another connection helps. These are wrong:

  - a byte that is not from the version that the response names, or a version past its lifetime
  - a request that is silent for PATIENCE_S
  - a request that fails, unless its own node was ended, the version that it was getting no longer
    exists at the origin, or the origin cut a range of a file that has no validator
  - a node that ends by itself, or a room that is not whole again once it is left in peace

Meanwhile a teacher refreshes three sets from any machine, sometimes into a portal, and wipes the
disks of their holders. Pupils open the sets that their machine calls complete. These are wrong too:

  - a file of a set that is from no edition of it, or from another than the files around it
  - a complete set that does not open, unless the pupil's machine or each holder was lately unwell
  - a refresh that succeeds although it met the portal
  - a set that is not whole on every machine, in one edition, once the room is left in peace

The seed fixes the first files and the order of faults and of each client's requests, not their
timing.
"""

import argparse
import collections
import contextlib
import itertools
import math
import random
import re
import shutil
import sys
import threading
import time

import harness
from harness.client import check_body
from harness.lessons import holders, login_page, visit, wait_for_pin
from harness.line import report
from harness.origin import Resource

NODES, CLIENTS_PER_NODE, MOST_UNWELL = 8, 4, 3
LOSS_PERCENT = 20
REQUESTS_PER_FILE = 16  # on average, before another takes its place
THINK_S = 0.01  # or a node that is cut off, and so waits for nobody, makes most of the requests
SLACK_S = 2  # for the whole seconds of Date
SETS, FILES_PER_SET, PUPILS = 3, 12, 2
RECOVERY_S = 8  # after an ailment, until the room has noticed that it is over
MOST_PER_FILE = {"stall": math.inf, "hang": 1, "reset": 2}  # a node may give up on a worse origin

# How many files, their largest size, how often each is asked for, and the origin's bytes a second.
SHELVES = [(30, 4_000, 20, None), (10, 70_000, 10, None), (4, 400_000, 5, 2e6), (1, 5e6, 2, 8e6)]


class File(Resource):
    """Names the version in each response, and remembers its past."""

    def __init__(self, origin, path, mishaps, lifetime_s, **options):
        self.bodies, self.retired, self.suffered = [], [], collections.Counter()
        self.mishaps, self.lifetime_s = mishaps, lifetime_s
        super().__init__(origin, path, cache_control=f"max-age={lifetime_s}", **options)
        origin.route(path, self)

    def change(self, body=None, size=None):
        body = harness.Seeded(size or len(self.body), f"{self.url} {len(self.bodies)}")
        self.bodies.append(body)
        super().change(body)
        if len(self.bodies) > 1:
            self.retired.append(time.monotonic())

    def _headers(self, number):
        return super()._headers(number).over({"Version": number - 1})

    def _meet_gates(self, request, offset):
        waiting = self.mishaps["head" if offset is None else "body"]
        if offset is None:
            request.on_kept_connection = hasattr(request.wire, "used")
            request.wire.used = True
        try:
            kind, mishap = waiting.pop()
        except IndexError:
            return
        if not self.can_survive(kind, request, offset):
            return waiting.insert(0, (kind, mishap))
        self.suffered[kind] += 1
        self.suffered["lost head"] += offset is None and kind != "stall"
        mishap(request)

    def can_survive(self, kind, request, offset):
        """A node cannot tell a hang from a long poll or a stream, and must leave those alone. Nor
        may it repeat a repeated request (RFC 9110, 9.2.2)."""
        if self.suffered[kind] >= MOST_PER_FILE[kind]:
            return False
        if kind != "stall" and offset is None and self.suffered["lost head"]:
            return False
        if kind == "hang" and offset is None:
            return request.on_kept_connection and request.headers["Cache-Control"] != "no-cache"
        return kind != "hang" or self.framing == "length" or bool(self.modified)


class Book:
    """A site whose files all change from one edition to the next. The first is its start page."""

    def __init__(self, origin, title):
        self.title, self.edition, self.portal_from = title, 0, math.inf
        self.paths = [f"/{title}/", *(f"/{title}/{n}.png" for n in range(1, FILES_PER_SET))]
        self.urls = [origin.url(path) for path in self.paths]
        for path in self.paths:
            origin.route(path, self.answer)

    def body(self, edition, number):
        if number == 0:
            return b"<h1>%d</h1>" % edition + b"".join(
                b"<img src=%d.png>" % picture for picture in range(1, FILES_PER_SET))
        return b"<h1>%d</h1>" % edition + harness.Seeded(2000 * number, self.urls[number])[:]

    def answer(self, request):
        number = self.paths.index(request.path)
        if number >= self.portal_from:
            return login_page(request)
        request.reply(200, {"Content-Type": "image/png" if number else "text/html",
                            "ETag": f'"{self.edition}"'}, self.body(self.edition, number))

    def read(self, node):
        """The edition of each file, and then of the start page again, as the node gives them."""
        editions = []
        for number in *range(FILES_PER_SET), 0:
            response = visit(node, self.urls[number])
            if response.status != 200:
                raise ConnectionError(f"{self.urls[number]}: {response}")
            named = re.match(rb"<h1>(\d+)</h1>", response.body)
            assert named, f"{self.urls[number]} is from no edition: {response.body[:80]}"
            editions.append(int(named[1]))
            check_body(response, self.body(editions[-1], number))
        return editions


class Lessons:
    """The sets of a Chaos, with their teacher and their pupils."""

    def __init__(self, chaos, origin):
        self.chaos, self.room = chaos, chaos.room
        self.events = collections.Counter()
        self.books = [Book(origin, f"book{number}") for number in range(SETS)]
        self.rounds = 0  # of the teacher's, each with a refresh, a portal and a wiped disk
        for book, node, copies in zip(self.books, self.room, (2, 2, 3)):
            node.cli("fetch", "--title", book.title, "--depth", 0, "--copies", copies, book.urls[0])
        for book, node in itertools.product(self.books, self.room):
            wait_for_pin(node, book.title, complete=True)

    def rows(self, node):
        """As `pins` lists them, by title. Empty while the node is down."""
        try:
            return {row["title"]: row for row in report(node, "pins")}
        except (OSError, ValueError):
            return {}

    def teach(self, seed):
        dice = random.Random(seed)
        while not self.chaos.calm.wait(1):
            self.refresh(dice.choice(self.books), dice.choice(self.room))
            self.refresh(dice.choice(self.books), dice.choice(self.room),
                         portal_from=dice.randrange(FILES_PER_SET))
            self.wipe(dice)
            self.rounds += 1

    def refresh(self, book, node, portal_from=math.inf):
        """The portal answers for the files from that number on."""
        book.edition, book.portal_from = book.edition + 1, portal_from
        done = node.cli("pins", "--refresh", book.title, check=False)
        book.portal_from = math.inf
        kind = "refresh" if portal_from == math.inf else "refresh into a portal"
        self.chaos.count(self.events, f"{kind}, {'failed' if done.returncode else 'done'}")
        if portal_from != math.inf and done.returncode == 0:
            self.chaos.wrongs.append(f"{node} took a portal for {book.title}: {done.stdout}")

    def wait_for_second_copies(self):
        """False if the run ends first. Every machine must agree, as one may have old news."""
        def are_safe(node):
            rows = self.rows(node)
            return len(rows) == SETS and all(row["machines"] >= 2 for row in rows.values())

        for node in self.room:
            harness.wait_until(lambda: self.chaos.calm.is_set() or are_safe(node),
                               f"{node} to count two copies of each set", timeout_s=60)
        return not self.chaos.calm.is_set()

    def wipe(self, dice):
        """A holder comes back with an empty disk. It never has the only copy of anything."""
        def wiped(node):
            with self.chaos.down(node):
                node.kill()
                shutil.rmtree(node.cache)

        if not self.wait_for_second_copies():
            return
        row = self.rows(dice.choice(self.room)).get(dice.choice(self.books).title)
        keepers = [node for node in self.room if row and node.settings["Name"] in holders(row)]
        self.chaos.afflict(keepers or self.room, wiped).result()
        self.chaos.count(self.events, "disk wiped")

    def study(self, seed):
        dice = random.Random(seed)
        while not self.chaos.calm.wait(10 * THINK_S):
            node, book, started = dice.choice(self.room), dice.choice(self.books), time.monotonic()
            row = self.rows(node).get(book.title)
            if row and row["complete"]:
                self.chaos.count(self.events, self.open(node, book, row, started))

    def open(self, node, book, row, started):
        """Reads a set that is called complete, and says how that went."""
        def was_well(machine):
            return self.chaos.well_since[machine] < started - RECOVERY_S

        try:
            editions = book.read(node)
            assert editions == sorted(editions), f"a mix of editions: {editions}"
            return "opened whole" if editions[0] == editions[-1] else "opened during a change"
        except (AssertionError, OSError) as error:
            keepers = [each for each in self.room if each.settings["Name"] in holders(row)]
            reachable = was_well(node) and any(map(was_well, keepers))
            if isinstance(error, OSError) and not reachable:
                return "did not open, as machines were unwell"
            self.chaos.wrongs.append(f"{node} {row}: {error!r}")
            return "WRONG"

    def recover(self):
        for book in self.books:
            for node in self.room:
                harness.wait_until(
                    lambda: self.rows(node).get(book.title, {}).get("machines", 0) >= 2,
                    f"{node} to count two copies of {book.title}", timeout_s=60)
            harness.wait_until(
                lambda: len({edition for node in self.room for edition in book.read(node)}) == 1,
                f"every machine to give one edition of {book.title}")


class Chaos:
    def __init__(self, lab, seed):
        self.seed, self.dice = seed, random.Random(seed)
        self.faults, self.outcomes, self.wrongs = collections.Counter(), collections.Counter(), []
        self.bytes, self.slowest_s = 0, 0
        self.lock, self.calm = threading.Lock(), threading.Event()
        self.mishaps = {"head": [], "body": []}

        self.lan = lab.lan()
        self.origin = lab.origin(self.lan.host())
        self.names = itertools.count()
        self.places = [shelf for shelf in SHELVES for _ in range(shelf[0])]
        self.files = [self.publish(self.dice, *shelf) for shelf in self.places]
        self.weights = [weight for _, _, weight, _ in self.places]
        self.room = lab.room(0, CacheSize="12M")
        for settings in [{}] * (NODES - 2) + [{"EncryptCache": True},
                                              {"Sharing": "home", "CacheSize": "3M"}]:
            self.room.add(self.lan.host(), Name=f"desk{len(self.room)}", **settings)
        self.up_since = {node: 0 for node in self.room}
        self.well_since = {node: -math.inf for node in self.room}
        self.ailments = {}  # node -> Future, under `lock`
        self.lessons = Lessons(self, lab.origin(self.origin.host))

    def publish(self, dice, _count, largest, _weight, rate):
        pick, path = dice.choice, f"/{next(self.names)}"
        validators = pick([{}, {}, {}, {"etag": None}, {"etag": None, "modified": None}])
        return File(self.origin, path, self.mishaps, pick([2, 20, 3600, 3600]), rate=rate,
                    size=dice.randint(int(largest) // 4, int(largest)),
                    framing=pick(["length"] * 3 + ["chunked"]), ranges=pick([True] * 4 + [False]),
                    if_range=pick([True] * 4 + [False]), **validators)

    def count(self, counter, name):
        with self.lock:
            counter[name] += 1

    # ---- The clients

    def browse(self, node, seed):
        dice, client = random.Random(seed), None
        while not self.calm.wait(THINK_S):
            if self.up_since[node] == math.inf:
                continue
            place, = dice.choices(range(len(self.files)), self.weights)
            if not dice.randrange(REQUESTS_PER_FILE):
                self.files[place] = self.publish(dice, *self.places[place])
            file = self.files[place]
            first = dice.randrange(len(file.body))
            last = first + dice.randrange(99_999)
            headers = dice.choices([{}, {"Range": f"bytes={first}-{last}"},
                                    {"Cache-Control": "no-cache"}], [89, 10, 1])[0]
            client = self.ask(node, client, file, headers)
        if client:
            client.close()

    def ask(self, node, client, file, headers):
        """Makes one request and judges it. Returns the connection, if it can be used again."""
        started, response = time.monotonic(), None
        try:
            client = client or node.host.client(node.http_address)
            client.opened = getattr(client, "opened", started)
            response = client.open(file.url, headers)
            if response.status >= 500:
                raise ConnectionError(" ".join(response.text.split()))
            self.check(response, file, started)
            self.count(self.outcomes, f"right, from {response.source}")
            return client
        except (AssertionError, OSError) as error:
            excuse = isinstance(error, ConnectionError) and self.excuse(
                node, file, response, client.opened if client else started)
            self.count(self.outcomes, f"failed, as {excuse}" if excuse else "WRONG")
            if not excuse:
                self.wrongs.append(
                    f"{node} {file.url} {headers} after {time.monotonic() - started:.1f} s: "
                    f"{error!r}; {response and (response.line, response.headers.fields)}")
            if client:
                client.close()
        finally:
            self.slowest_s = max(self.slowest_s, time.monotonic() - started)

    def check(self, response, file, started):
        assert response.status in (200, 206), "an unexpected status"
        version = int(response.headers["Version"])
        span = range(len(file.body))
        if response.status == 206:
            first, last, *_ = re.findall(r"\d+", response.headers["Content-Range"])
            span = range(int(first), int(last) + 1)
        check_body(response, file.bodies[version], span)
        self.bytes += len(span)
        if version < len(file.retired) and "stale" not in response.cache_status:
            assert started < file.retired[version] + file.lifetime_s + SLACK_S, "an expired version"

    def excuse(self, node, file, response, connected):
        if self.up_since[node] >= connected:
            return "its own node was ended"
        if response and int(response.headers["Version"] or len(file.bodies)) < len(file.bodies) - 1:
            return "its version was gone"
        if response and response.status == 206 and file.suffered["reset"] and \
                response.cache_status.get("fwd") not in (None, "partial") and \
                "stored" not in response.cache_status and \
                not (response.headers["ETag"] or response.headers["Last-Modified"]):
            return "a range without a validator was cut"

    # ---- The faults

    def lose_datagrams(self):
        uplink = self.origin.host.port
        self.lan.switch.filter(f"""table bridge chaos {{
            set apart {{ type ifname; }}
            chain forward {{
                type filter hook forward priority 0;
                ip protocol udp numgen random mod 100 < {LOSS_PERCENT} drop
                iifname {uplink} accept
                oifname {uplink} accept
                iifname @apart oifname != @apart drop
                iifname != @apart oifname @apart drop
            }}
        }}""")

    @contextlib.contextmanager
    def down(self, node):
        self.up_since[node] = math.inf
        yield
        node.start()
        self.up_since[node] = time.monotonic()

    def kill(self, node, seconds):
        with self.down(node):
            node.kill()
            self.calm.wait(seconds / 2)

    def restart(self, node, _):
        with self.down(node):
            node.stop()

    def freeze(self, node, seconds):
        node.freeze()
        self.calm.wait(seconds)
        node.thaw()

    def partition(self, node, seconds):
        """Those who are apart at one time reach each other and the origin, but not the rest."""
        self.lan.switch.filter(f"add element bridge chaos apart {{ {node.host.port} }}")
        self.calm.wait(seconds)
        self.lan.switch.filter(f"delete element bridge chaos apart {{ {node.host.port} }}")

    def strike(self):
        """Starts one fault. The origin's mishaps count when a response runs into them."""
        dice = self.dice
        kind = dice.choice(["kill", "kill", "restart", "freeze", "partition",
                            "stall", "hang", "reset", "reset", "change"])
        seconds = dice.choice([0.1, 0.3, 0.3, 1, 1, 3])
        nodes, file = dice.sample(self.room, NODES), dice.choice(self.files[dice.choice([0, -5]):])
        where = dice.choice(["head", "body", "body"])

        def mishap(request):
            self.count(self.faults, kind)
            if kind != "reset":
                return self.calm.wait(seconds if kind == "stall" else None)
            request.wire.reset()
            raise ConnectionAbortedError

        if kind in MOST_PER_FILE:
            return self.mishaps[where].append((kind, mishap))
        if kind == "change":
            file.change()
        else:
            self.afflict(nodes, getattr(self, kind), seconds)
        self.count(self.faults, kind)

    def afflict(self, nodes, ailment, *args):
        """Gives it to the first of these that is well, once few are unwell. Returns its Future."""
        def suffer(node):
            ailment(node, *args)
            self.well_since[node] = time.monotonic()

        def begin():
            with self.lock:
                for node in [node for node, future in self.ailments.items() if future.done()]:
                    self.ailments.pop(node).result()
                node = next((node for node in nodes if node not in self.ailments), None)
                if node and len(self.ailments) < MOST_UNWELL:
                    self.well_since[node] = math.inf
                    self.ailments[node] = harness.background(suffer, node)
                    return self.ailments[node]

        return harness.wait_until(begin, "a node to recover")

    # ---- The whole

    def run(self, faults, requests, progress=lambda: None):
        """Goes on until there have been so many of each, with the faults spread evenly."""
        self.lose_datagrams()
        clients = [harness.background(self.browse, node, f"{self.seed} {number}")
                   for number, node in enumerate(self.room * CLIENTS_PER_NODE)]
        clients += [harness.background(self.lessons.study, f"{self.seed} pupil {number}")
                    for number in range(PUPILS)]
        clients.append(harness.background(self.lessons.teach, f"{self.seed} teacher"))

        def is_enough():
            return self.faults.total() >= faults and self.outcomes.total() >= requests and \
                self.lessons.rounds > 0

        try:
            struck = 0
            while not is_enough() and len(self.wrongs) < 20 and \
                    not any(client.done() for client in clients):
                if self.outcomes.total() * faults >= struck * requests:
                    self.strike()
                    struck += 1
                    progress()
                time.sleep(0.01)
        finally:
            self.calm.set()
            for future in clients:
                future.exception()
            for future in *self.ailments.values(), *clients:
                future.result()
        self.recover()

    def recover(self):
        self.lan.switch.filter("delete table bridge chaos")
        for waiting in self.mishaps.values():
            waiting.clear()
        self.room.wait_until_met()
        for number, node in enumerate(self.room):
            file = self.origin.add(f"/afterwards/{number}", size=100_000)
            check_body(node.get(file.url), file.body)
        self.lessons.recover()

    def __str__(self):
        def table(counter):
            return [f"{count:9,}  {name}" for name, count in sorted(counter.items())]

        return "\n".join([
            f"seed {self.seed}: {self.faults.total():,} faults", *table(self.faults),
            f"{self.outcomes.total():,} requests, {self.bytes / 1e6:,.0f} MB checked, "
            f"the slowest in {self.slowest_s:.1f} s", *table(self.outcomes),
            f"{SETS} sets", *table(self.lessons.events), *self.wrongs])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--faults", type=int, default=1000)
    parser.add_argument("--requests", type=int, default=200_000)
    options = parser.parse_args()
    started = told = time.monotonic()
    shown = 0

    def progress():
        nonlocal told, shown
        for wrong in chaos.wrongs[shown:]:
            print(wrong, flush=True)
            shown += 1
        if time.monotonic() - told > 30:
            told = time.monotonic()
            print(f"{told - started:4.0f} s: {chaos.faults.total():,} faults, "
                  f"{chaos.outcomes.total():,} requests, {len(chaos.wrongs)} wrong", flush=True)

    with harness.Lab() as lab:
        chaos = Chaos(lab, options.seed)
        try:
            chaos.run(options.faults, options.requests, progress)
        finally:
            print(f"{chaos}\n{time.monotonic() - started:.0f} s in all")
    return bool(chaos.wrongs)


if __name__ == "__main__":
    sys.exit(main())
