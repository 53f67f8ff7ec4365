"""`fetch --pin` keeps material from eviction, and on two machines, until it is removed."""

import harness
from harness import wait_until
from harness.lessons import keeps_files, markers, visit, wait_for_pin
from harness.line import KIB, MIB, ONLY_IF_CACHED, wait_for_peers, wait_until_idle


class Pins(harness.TestCase):
    def setUp(self):
        self.web = self.origin()
        self.files = [self.web.add(f"/lesson/{size}", size=size) for size in (0, 900, 300 * KIB)]

    def pin(self, node):
        return node.cli("fetch", "--pin", *(file.url for file in self.files)).stdout

    def flood(self, node):
        """Makes twice the cache's size more popular than the lesson."""
        self.web.add("/flood", size=256 * KIB)
        with node.client() as client:
            for number in range(16):
                for _ in range(3):
                    client.get(self.web.url(f"/flood?{node.address}-{number}"))
        wait_until_idle([node])

    def wait_for_two_copies(self, nodes):
        """Each has a marker for every file, and one for the manifest."""
        wait_until(lambda: sum(len(markers(node)) > len(self.files) for node in nodes) == 2,
                   "two copies")
        wait_for_pin(nodes[0], self.files[0].url, machines=2)

    def assertWhole(self, node):
        for file in self.files:
            self.assertServed(node.get(file.url), file)
            self.assertEqual(len(file.requests), 1)

    def test_both_copies_outlast_a_flood_and_a_restart(self):
        ann, bob = room = self.room(2, CacheSize="2M", Replacement="lru", Sharing="directory")
        loose = self.web.add("/loose", size=300 * KIB)
        ann.get(loose.url)
        self.assertIn("Pinned on two machines", self.pin(ann))
        for node in room:
            self.flood(node.restart())
        self.assertEqual(ann.get(loose.url, ONLY_IF_CACHED).status, 504)
        for node in room:
            node.cli("disconnect")
            self.assertWhole(node)

    @harness.only_on(*harness.LINUX)  # Wine's server may keep a killed program's ports
    def test_a_second_copy_is_made_again_whichever_machine_dies(self):
        room = self.room(4, HeartBeatTimeOut="1s")
        self.pin(room[0])
        self.assertEqual(sum(map(keeps_files, room)), 2)
        self.web.stop()
        for _ in range(2):  # first the one that fetched, then one that only has a copy
            next(node for node in room if node.running and keeps_files(node)).kill()
            self.wait_for_two_copies([node for node in room if node.running])
        last, other = (node for node in room if node.running)
        other.stop()
        self.assertWhole(last)

    def test_a_machine_that_is_alone_says_so_and_makes_the_copy_later(self):
        room = self.room(1)
        self.assertRegex(self.pin(room[0]), "(?i)only on this machine|this machine only")
        bob = room.add()
        self.wait_for_two_copies(room)
        room[0].stop()
        self.assertWhole(bob)

    def test_a_machine_with_no_space_is_passed_over(self):
        room = self.room(1)
        room.grow(2, CacheSize="1M")
        room.add()
        self.files = [self.web.add(f"/film{number}", size=MIB) for number in range(6)]
        self.assertIn("Pinned on two machines", self.pin(room[0]))
        self.assertEqual([len(markers(node)) >= 6 for node in room], [True, False, False, True])

    def test_a_purge_from_any_machine_ends_both_pins(self):
        ann, bob, cat = room = self.room(3)
        self.pin(ann)
        cat.cli("purge", self.files[2].url)
        wait_until(lambda: sorted(len(markers(node)) for node in room) == [1, 3, 3],
                   "one file's pins to go")
        wait_for_pin(bob, self.files[0].url, objects=2, complete=False)
        self.assertEqual(visit(bob, self.files[2].url).status, 404)
        self.assertEqual(bob.get(self.files[2].url, ONLY_IF_CACHED).status, 504)
        bob.cli("purge", "--all")
        wait_until(lambda: all(len(markers(node)) <= 1 for node in room), "all but the manifest")
        wait_for_pin(ann, self.files[0].url, objects=0, complete=False)
        self.assertServed(ann.get(self.files[1].url), self.files[1], "origin")

    def test_the_proxy_follows_the_site_and_the_set_does_not(self):
        ann, bob = self.room(2)
        file, = self.files = self.files[2:]
        self.pin(ann)
        pinned = file.body
        file.change()
        self.assertServed(ann.get(file.url, {"Cache-Control": "no-cache"}), file, "origin")
        self.assertServed(ann.get(file.url), file)
        ann.stop()
        wait_for_peers(bob, [])
        self.assertServed(visit(bob, file.url), pinned)

    def test_a_stale_file_is_revalidated_and_is_served_when_the_site_is_away(self):
        room = self.room(3)
        file, = self.files = [self.web.add("/news", size=50 * KIB, cache_control="max-age=0")]
        self.pin(room[0])
        for node in room:
            wait_for_pin(node, file.url, machines=2)
            asked = len(file.requests)
            self.assertServed(node.get(file.url), file)
            self.assertEqual([request.status for request in file.requests[asked:]], [304])
        self.web.stop()
        for node in room:
            self.assertServed(node.get(file.url), file)

    def test_a_fresh_file_is_a_hit_on_a_machine_without_a_copy(self):
        room = self.room(2)
        self.pin(room[0])
        cat = room.add()
        wait_for_pin(cat, self.files[0].url, machines=2)
        self.assertWhole(cat)
        self.assertTrue(cat.get(self.files[2].url).hit)

    def test_pins_leave_a_fifth_of_the_cache(self):
        node = self.node(CacheSize="2M")
        urls = [self.web.add(f"/film{number}", size=350 * KIB).url for number in range(5)]
        done = node.cli("fetch", "--pin", *urls, check=False)
        self.assertEqual((done.returncode, len(markers(node))), (1, 4 + 1))
        self.assertRegex(done.stdout, "/film4\n.*may take four fifths")
