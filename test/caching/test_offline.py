"""What the room serves when the origin, the uplink or DNS is down, or Offline is set."""

import time

import harness
from harness.pair import PairTestCase
from harness.surroundings import Surroundings

STALE = {"cache_control": "max-age=60", "headers": {"Age": 70}}


class OfflineTestCase(harness.TestCase):
    def assertStoodIn(self, response, file, source=None):
        self.assertServed(response, file, source)
        self.assertLessEqual({"stale", "offline"}, set(response.cache_status), response)


class OriginDown(PairTestCase, OfflineTestCase):
    def test_the_room_serves_what_any_node_holds_and_says_that_it_is_stale(self):
        file = self.add_stale("/file", size=200_000)
        self.ann.get(file.url)
        self.web.stop()
        self.assertStoodIn(self.bob.get(file.url), file, "peer")
        self.assertStoodIn(self.ann.get(file.url), file, "local")
        self.assertPage(self.ann.get(self.web.url("/other")), 502, "Cannot connect")

    def test_a_copy_that_forbids_it_is_never_served_stale(self):
        files = [self.add_stale(f"/{directive}", directive) for directive in
                 ("must-revalidate", "proxy-revalidate", "no-cache", "s-maxage=60")]
        for file in files:
            self.ann.get(file.url)
        self.web.stop()
        for file in files:
            for node in self.ann, self.bob:
                self.assertPage(node.get(file.url), 504, "Cannot connect")

    def test_a_servers_error_is_hidden_only_by_stale_if_error(self):
        for allowance, status in ("", 500), ("stale-if-error=5", 500), ("stale-if-error=600", 200):
            file = self.add_stale(f"/{allowance}", allowance)
            self.ann.get(file.url)
            file.status, file.cache_control = 500, None
            for node in self.bob, self.ann:
                self.assertEqual(node.get(file.url).status, status, allowance)

    def test_stale_while_revalidate_answers_first_and_asks_afterwards(self):
        file = self.add_stale("/file", "stale-while-revalidate=600")
        old = self.ann.get(file.url).body
        file.change()
        file.headers, gate = None, file.hold()
        self.assertServed(self.bob.get(file.url), old, "peer")
        gate.wait_for_arrival()
        for node in self.ann, self.bob:
            self.assertServed(node.get(file.url), old, "local")
        gate.open()
        for node in self.bob, self.ann:
            harness.wait_until(lambda: node.get(file.url).body == file.body, "the new version")

    def test_the_offline_setting_keeps_every_request_from_the_origin(self):
        stale, strict = self.add_stale("/stale"), self.add_stale("/strict", "must-revalidate")
        for file in stale, strict:
            self.ann.get(file.url)
        self.bob.cli("set", "Offline", "on")
        self.assertStoodIn(self.bob.get(stale.url), stale, "peer")
        for response in (self.bob.get(strict.url), self.bob.get(self.web.url("/other")),
                         self.bob.request("POST", stale.url, body="x"),
                         self.bob.client().tunnel(self.web.authority)):
            self.assertPage(response, 504, "set Offline off")
        self.assertEqual(len(self.web.requests), 2)
        self.bob.cli("set", "Offline", "off")
        self.assertServed(self.bob.get(strict.url), strict)

    def test_a_machine_set_offline_holds_nobody_else_back(self):
        file = self.web.add("/file")
        self.bob.cli("set", "Offline", "on")
        self.addCleanup(self.bob.cli, "set", "Offline", "off")
        self.assertEqual(self.bob.get(file.url).status, 504)
        self.assertServed(self.ann.get(file.url), file, "origin")
        self.assertServed(self.bob.get(file.url), file, "peer")


class Silence(OfflineTestCase):
    """Failures that take their time to show. One request may wait for that, and the rest not."""

    BUILDS = harness.NATIVE

    def check_quick(self, node, url, file):
        """Thirty requests take less than a third of what they would if each waited a second."""
        started = time.monotonic()
        for _ in range(30):
            self.assertStoodIn(node.get(url), file)
        self.assertLess(time.monotonic() - started, 10)

    def test_an_uplink_that_swallows_packets(self):
        lan = self.lan()
        ann, bob = self.room([lan.host(), lan.host()])
        web = self.origin(lan.host())
        file = web.add("/file", headers={"Connection": "close", "Age": 70},
                       cache_control="max-age=60")
        ann.get(file.url)
        bob.host.configure(
            f"neighbour replace {web.ip} lladdr 02:00:00:00:00:01 dev eth0 nud permanent")
        self.assertStoodIn(bob.get(file.url), file, "peer")
        time.sleep(1.1)  # for a second after a failure, nobody waits for anybody anyway
        self.check_quick(bob, file.url, file)
        bob.host.configure(f"neighbour delete {web.ip} dev eth0")
        file.change()
        harness.wait_until(lambda: bob.get(file.url).body == file.body, "the new version")

    def test_dns_that_does_not_answer(self):
        world, web = Surroundings(self.folder()), self.origin()
        node = self.node(env=world.env)
        file = web.add("/file", **STALE)
        url = f"http://site.test:{web.port}/file"
        world.set_name("site.test", web.ip)
        node.get(url)
        world.silence("site.test")
        web.drop_connections()
        self.check_quick(node, url, file)

    def test_a_server_that_is_only_slow_is_waited_for(self):
        web, node = self.origin(), self.node()
        file = web.add("/file", **STALE)
        node.get(file.url)
        file.change()
        gate = file.hold()
        asking = harness.background(node.get, file.url)
        gate.wait_for_arrival()
        time.sleep(4.5)  # longer than the wait on a kept connection, whose line may be down
        gate.open()
        self.assertServed(asking.result(), file, "origin")
