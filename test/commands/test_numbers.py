"""The page, `stats`, `peers` and /metrics say what the origin and the clients counted."""

import collections
import json
import re
import shutil

import harness
from harness import wait_until
from harness.lessons import Course
from harness.line import KIB, MIB, line_up, report, wait_for_peers, wait_until_idle
from harness.watching import Command, Page, page_text, wait_for_page

REQUESTS = {"local": "local_hits", "peer": "peer_hits", "origin": "misses"}


def shown(size):
    """A size as people are shown it."""
    unit, name = (MIB, "MB") if size >= 1000 * KIB else (KIB, "KB")
    return f"{size / unit:.1f} {name}" if size >= KIB else f"{size} B"


def saved(tally):
    return tally["local_bytes"] + tally["peer_bytes"]


def metrics(node):
    return {name: int(value) for name, value
            in re.findall(r"^p2pcache_(\w+) (\d+)$", node.get("/metrics").text, re.M)}


def pick(figures, names):
    return {name: figures[name] for name in names}


class Lesson(harness.TestCase):
    """Every kind of request is made once for all tests, and tallied outside the nodes."""

    @classmethod
    def setUpClass(cls):
        lab = harness.Lab()
        cls.addClassCleanup(lab.close)
        cls.web, cls.room = lab.origin(), lab.room(3, SpotCheckInterval=0)
        cls.tallies = {node: collections.Counter() for node in cls.room}
        ann, bob, cat = cls.room
        film = cls.web.add("/film", size=1_500_000)
        song = cls.web.add("/song", size=200_000)
        notes = cls.web.add("/notes", size=70_001, framing="chunked")
        index = cls.web.add("/index", size=5_003, cache_control="max-age=0")
        mail = cls.web.add("/mail", size=3_001, cache_control="private")
        # No file has two holders to choose from: a reader may leave a slow one, and the bytes that
        # were then under way count as given, though no client gets them.
        for node, file in [(ann, film), (bob, film), (bob, film), (bob, song), (cat, song),
                           (bob, notes), (ann, notes), (ann, index), (ann, index), (cat, mail),
                           (cat, mail)]:
            cls.tally(node, node.get(file.url))
            wait_until_idle([node])
        cls.tally(cat, cat.get(song.url, {"Range": "bytes=1000-1999"}))
        cls.tally(cat, cat.get(song.url, {"If-None-Match": '"v1"'}))
        cls.tally(ann, ann.request("HEAD", film.url))
        cls.tally(bob, bob.get(cls.web.url("/missing")))
        cls.tally(bob, bob.request("POST", mail.url, body=b"a letter"))
        cls.tunnel(ann, lab.origin())
        cls.total = sum(cls.tallies.values(), collections.Counter())
        wait_until(lambda: report(ann, "stats")["room"]["requests"] == 17, "the last to be counted")

    @classmethod
    def tally(cls, node, response):
        cls.tallies[node].update({REQUESTS[response.source]: 1,
                                  f"{response.source}_bytes": len(response.body)})

    @classmethod
    def tunnel(cls, node, server):
        question, answer = b"GET / HTTP/1.1\r\nConnection: close\r\n\r\n", bytes(20_000)
        server.route("/", lambda request: request.wire.send(answer))
        with node.client() as client:
            client.tunnel(server.authority)
            client.send(question)
            cls.tallies[node].update(tunnels=1, tunnel_bytes=len(question) + len(client.read()))

    def test_stats_gives_each_machines_figures(self):
        for node, tally in self.tallies.items():
            figures = node.stats()["machine"]
            self.assertEqual(pick(figures, self.total), pick(tally, self.total))
            self.assertEqual(figures["bytes_saved"], saved(tally))

    def test_every_machine_gives_the_same_totals_for_the_room(self):
        self.assertEqual(self.total["peer_bytes"], 1_500_000 + 200_000 + 70_001)
        expected = {**self.total, "machines": 3, "bytes_saved": saved(self.total),
                    "uplink_bytes": self.web.bytes_sent, "origin_requests": len(self.web.requests),
                    "served_bytes": self.total["peer_bytes"]}
        for node in self.room:
            self.assertEqual(pick(report(node, "stats")["room"], expected), expected)

    def test_the_terminal_shows_them_rounded(self):
        ann = self.room[0]
        stats = ann.cli("stats").stdout
        for title, figure in [("Saved on the uplink", saved),
                              ("Other machines", lambda tally: tally["peer_bytes"]),
                              ("Internet", lambda tally: tally["origin_bytes"])]:
            self.assertRegex(
                stats, rf"{title} +{shown(figure(self.tallies[ann]))} +{shown(figure(self.total))}")
        self.assertRegex(ann.cli("peers").stdout,
                         f"3 machines are online.* has saved {shown(saved(self.total))}")

    def test_peers_gives_what_each_saved_and_gave(self):
        ann, *others = self.room
        listed = {peer["address"]: peer for peer in ann.peers()}
        for node in others:
            self.assertEqual(listed[node.address]["bytes_saved"], saved(self.tallies[node]))
            self.assertEqual(listed[node.address]["served_bytes"],
                             metrics(node)["served_bytes_total"])

    def test_the_page_has_the_same_figures(self):
        for node, tally in self.tallies.items():
            page = Page(node.get("/").text)
            self.assertEqual(page.bytes_of("saved"), saved(self.total))
            self.assertEqual(page.bytes_of("saved-here"), saved(tally))
            for source in *REQUESTS, "tunnel":
                self.assertEqual(page.bytes_of(source), self.total[f"{source}_bytes"])
                self.assertIn(shown(self.total[f"{source}_bytes"]), page.text)

    def test_every_machine_says_what_the_whole_room_used_the_line_for(self):
        for node in self.room:
            reasons = report(node, "stats")["room"]["origin_bytes_by_reason"]
            self.assertEqual(reasons["private"], 2 * 3_001)
            self.assertEqual(sum(reasons.values()), self.total["origin_bytes"])
            self.assertIn(shown(2 * 3_001), page_text(node).partition("needed the line")[2])

    def test_metrics_has_the_same_figures(self):
        for node, tally in self.tallies.items():
            figures = metrics(node)
            self.assertEqual({name: figures[f"{name}_total"] for name in self.total},
                             pick(tally, self.total))
            self.assertEqual(figures["saved_bytes_total"], saved(tally))
            self.assertEqual(figures["peers_online"], 2)
        self.assertEqual(sum(metrics(node)["uplink_bytes_total"] for node in self.room),
                         self.web.bytes_sent)

    @harness.only_on(*harness.NATIVE)
    def test_promtool_accepts_the_metrics(self):
        text = self.room[0].get("/metrics").text
        self.assertIn("p2pcache_saved_bytes_total", text)
        done = harness.run(harness.need("promtool", "prometheus"), "check", "metrics", input=text)
        self.assertEqual(done.stdout + done.stderr, "")


class Savings(harness.TestCase):
    @harness.only_on(*harness.LINUX)  # Wine's server may keep a killed program's ports
    def test_what_the_origin_sends_after_a_peer_dies_is_not_called_saved(self):
        file = self.origin().add("/file", size=4 * MIB)
        file.hold(MIB, times=1)
        ann, bob = self.room(2)
        _, response = line_up([ann, bob], file.url, MIB)
        ann.kill()
        self.assertServed(response, file, "peer")
        wait_until(lambda: report(bob, "stats")["machine"]["requests"], "the request to end")
        expected = {"bytes_saved": MIB, "origin_bytes": 3 * MIB, "uplink_bytes": 3 * MIB}
        self.assertEqual(pick(report(bob, "stats")["machine"], expected), expected)

    def test_the_load_of_a_lesson_is_not_called_a_post(self):
        node = self.node()
        Course(self.origin()).pin(node)
        self.assertNotIn("POST", wait_for_page(node, "needed the line"))


class Restarts(harness.TestCase):
    def setUp(self):
        self.file = self.origin().add("/file", size=100_000)
        self.ann, self.bob = self.nodes = self.room(2)
        for node in self.ann, self.bob, self.bob:
            self.assertServed(node.get(self.file.url), self.file)
            wait_until_idle([node])

    def assertRoomSaved(self, node, size):
        self.assertEqual(report(node, "stats")["room"]["bytes_saved"], size)

    def test_the_totals_outlast_a_night_when_all_are_off(self):
        self.bob.stop()
        wait_for_peers(self.ann, [])
        self.assertRoomSaved(self.ann, 200_000)
        self.ann.restart()
        self.assertRoomSaved(self.ann, 200_000)
        self.assertServed(self.ann.get(self.file.url), self.file, "local")
        self.assertRoomSaved(self.ann, 300_000)
        self.bob.start()
        self.nodes.wait_until_met()
        for node in self.nodes:
            self.assertRoomSaved(node, 300_000)
        self.assertEqual(self.bob.stats()["machine"]["bytes_saved"], 200_000)

    def test_a_machine_that_was_off_learns_what_an_absent_one_saved(self):
        def wait_for_total(node):
            wait_until(lambda: report(node, "stats")["room"]["bytes_saved"] == 300_000,
                       f"{node} to count Bob's last hit")

        cat = self.nodes.add()
        self.ann.stop()
        self.assertServed(self.bob.get(self.file.url), self.file, "local")
        wait_for_total(cat)
        self.bob.stop()
        wait_for_total(self.ann.start())

    def test_a_machine_that_has_lost_its_disk_is_told_what_it_had_saved(self):
        self.assertRoomSaved(self.ann, 200_000)
        self.bob.stop()
        shutil.rmtree(self.bob.cache)
        self.bob.start()
        wait_until(lambda: report(self.bob, "stats")["room"]["bytes_saved"] == 200_000, "Bob")
        self.assertRoomSaved(self.ann, 200_000)

    def test_a_forgotten_machine_leaves_every_list_and_still_counts(self):
        self.assertRoomSaved(self.ann, 200_000)
        self.bob.stop()
        wait_for_peers(self.ann, [])
        cat = self.node(Peers=self.ann.address)
        wait_until(lambda: len(report(cat, "peers")) == 2, "Cat to hear of Bob")
        self.ann.cli("peers", "--forget", self.bob.address)
        wait_until(lambda: len(report(cat, "peers")) == 1, "Cat to forget Bob too")
        self.assertEqual(len(report(self.ann.restart(), "peers")), 1)
        for node in self.ann, cat:
            self.assertRoomSaved(node, 200_000)

    @harness.only_on(*harness.NATIVE)
    def test_a_power_cut_keeps_what_the_other_machines_saved(self):
        desks = self.ann.restart().cache / "p2pcache.desks"
        self.nodes.wait_until_met()
        self.assertServed(self.bob.get(self.file.url), self.file, "local")
        wait_until(lambda: re.search(rb"\b200000\b", desks.read_bytes()), "Ann to write it down")
        for node in self.nodes:
            node.kill()
        self.assertRoomSaved(self.ann.start(), 300_000)

    def test_the_plot_has_only_what_happened_since_the_start(self):
        for node in self.ann.restart(), self.nodes.add():
            wait_until(lambda: report(node, "stats")["room"]["bytes_saved"] == 200_000, "totals")
            self.assertIn("has seen no downloads", node.get("/").text)
        self.assertServed(self.bob.get(self.file.url), self.file, "local")
        wait_until(lambda: "Busiest minute: 97.7 KB" in self.ann.get("/").text, "the plot to grow")

    @harness.only_on(*harness.LINUX)  # Wine's server may keep a killed program's ports
    def test_a_power_cut_loses_only_the_last_seconds(self):
        counters = self.bob.cache / "p2pcache.counters"
        wait_until(lambda: counters.exists() and "\nlocal_hits 1\n" in counters.read_text(),
                   "the counters to be saved")
        self.bob.kill()
        self.bob.start()
        self.nodes.wait_until_met()
        for node in self.nodes:
            self.assertRoomSaved(node, 200_000)


class Watching(harness.TestCase):
    def test_stats_prints_again_until_the_node_stops(self):
        file, node = self.origin().add("/file"), self.node()
        watch = self.own(Command(node, "stats", "--watch", "--json", terminal=False))
        watch.wait_for('"misses": 0')
        node.get(file.url)
        watch.wait_for('"misses": 1')
        self.assertEqual(json.JSONDecoder().raw_decode(watch.output)[0]["room"]["machines"], 1)
        node.stop()
        self.assertEqual(watch.wait(), 1)
        self.assertIn("stopped answering", watch.output)

    @harness.only_on(*harness.LINUX)
    def test_peers_redraws_a_terminal(self):
        room = self.room(1)
        watch = self.own(Command(room[0], "peers", "--watch"))
        watch.wait_for("No other machine")
        room.add(Name="newcomer")
        watch.wait_for("2 machines are online")
        screen = next(part for part in watch.output.split("\x1b[2J") if "2 machines" in part)
        self.assertRegex(screen, r"newcomer +[\d.:]+ +online")
        self.assertNotIn("No other machine", screen)
