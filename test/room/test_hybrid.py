"""Sheng and Bastani's hybrid: a room's disks add up to one cache."""

import harness
from harness import only_on, wait_until
from harness.line import MIB, home_of, received, report
from harness.policies import PolicyTestCase, figure

SIZE = 50_000  # 19 fit into 1M


class HandOver(PolicyTestCase):
    def test_what_overflows_one_node_moves_to_another(self):
        room = self.room(1, Replacement="lru", CacheSize="1M")
        ann, bob = room[0], room.add(CacheSize="4M")
        files = []
        for _ in range(24):
            files += self.download(ann, 1, SIZE)
            self.wait_until_within(ann)
        self.assertEqual(figure(ann, "objects") + figure(bob, "objects"), len(files))
        for file in files[:3]:
            self.use(ann, file, "peer")
        self.assertEqual(len(self.web.requests), len(files))

    @only_on(*harness.NATIVE, "asan")
    def test_a_pure_directory_and_a_home_share_of_0_host_nothing(self):
        for giver, host in ({"Sharing": "directory"}, {}), ({}, {"HomeShare": 0}):
            with self.subTest(giver=giver, host=host):
                room = self.room(1, Replacement="lru", CacheSize="1M")
                ann, bob = room[0], room.add(**host)
                ann.cli("set", "Sharing", giver.get("Sharing", "hybrid"))
                files = self.download(ann, 22, SIZE)
                self.wait_until_within(ann)
                self.assertEqual(figure(bob, "objects"), 0)
                self.assertEqual(self.kept(bob, files[:2]), [])

    @only_on(*harness.NATIVE, "asan", "tsan")
    def test_a_full_room_takes_a_hot_last_copy_but_not_a_cold_one(self):
        room = self.room(1, Replacement="lru", CacheSize="1M")
        bob, = room
        self.download(bob, 19, SIZE)
        ann = room.add()
        bob.cli("set", "Sharing", "directory")
        cold, hot = self.download(ann, 2, SIZE)
        self.use(ann, hot, "local")
        self.download(ann, 20, SIZE)
        self.wait_until_within(ann)
        self.use(ann, cold, "origin")
        self.use(ann, hot, "peer")

    @only_on(*harness.NATIVE, "asan")
    def test_a_large_file_is_spread_over_several_machines(self):
        room = self.room(3, Replacement="lru", CacheSize="34M")
        ann, *hosts = room
        file, = self.download(ann, 1, 4 * MIB + 100_000)
        self.download(ann, 1, 31 * MIB)
        self.wait_until_within(ann)
        for host in hosts:
            self.assertEqual(figure(host, "hosted"), 1)
            self.assertLess(figure(host, "disk_used"), len(file.body) * 3 / 4)
        newcomer = room.add()
        self.use(newcomer, file, "peer")
        newcomer.stop()
        self.use(hosts[0], file)
        self.assertEqual(file.bytes_sent, len(file.body))  # a part may be validated first


class HomeStore(PolicyTestCase):
    def test_a_home_keeps_a_sealed_copy_that_outlives_the_downloader(self):
        room = self.room(3, Sharing="home")
        file = self.web.add("/timetable-of-the-exams", "The answer is 42. " * 3000)
        home = home_of(room, file.url)
        ann, bob = (node for node in room if node is not home)
        self.use(ann, file, "origin")
        wait_until(lambda: figure(home, "hosted"), "the home to take a copy")
        stored = b"".join(path.read_bytes() for path in home.cache.glob("*/*"))
        self.assertGreater(len(stored), len(file.body))
        for secret in b"timetable", b"The answer":
            self.assertNotIn(secret, stored)
        ann.kill()
        self.use(bob, file, "peer")
        self.use(home, file, "local")
        self.assertEqual(len(file.requests), 1)


class Duplicates(PolicyTestCase):
    BUILDS = (*harness.NATIVE, "asan")

    def setUp(self):
        super().setUp()
        self.nodes = self.room(2, Replacement="lru", CacheSize="1M", HomeShare=0)

    def test_a_full_node_drops_duplicates_before_older_last_copies(self):
        ann, bob = self.nodes
        own = self.download(bob, 8, SIZE)
        for file in self.download(ann, 8, SIZE):
            self.use(bob, file, "peer")
        own += self.download(bob, 7, SIZE)
        for file in own:
            self.use(bob, file, "local")

    def test_an_eviction_notice_makes_a_duplicate_a_last_copy(self):
        ann, bob = self.nodes
        file = self.publish(SIZE)
        while home_of(self.nodes, file.url) is not ann:
            file = self.publish(SIZE)
        self.use(ann, file, "origin")
        self.use(bob, file, "peer")
        others = self.download(ann, 19, SIZE)
        wait_until(lambda: received(bob, "LAST_COPY"), "the notice")
        for other in others[-10:]:
            self.use(bob, other, "peer")
        self.download(bob, 10, SIZE)
        self.use(bob, file, "local")


class References(PolicyTestCase):
    BUILDS = harness.NATIVE

    def test_a_holder_that_has_reached_its_limit_is_passed_over(self):
        room = self.room(2)
        holders = list(room)
        reader = room.add(CacheSize="16K")  # too small for a copy of its own
        file = self.publish(SIZE)  # only now, so that its home does not change
        for holder in holders:
            self.use(holder, file)

        def read():
            """Returns who served it."""
            self.assertServed(reader.get(file.url), file, "peer")
            return report(reader, "searches")[0]["holder"]

        first = read()
        self.assertEqual({read() for _ in range(10)}, {first})
        for node in room:
            node.cli("set", "ReferenceLimit", "1")
        wait_until(lambda: read() != first, "the other holder to be named")
