"""What one machine has fetched, the room has."""

import random

import harness
from harness import faults, only_on, together, wait_until
from harness.line import MIB, home_of


class Sharing(harness.TestCase):
    def test_bodies_of_every_size_and_framing_pass_between_nodes(self):
        origin, (ann, bob) = self.origin(), self.room(2)
        for framing in "length", "chunked", "close":
            for size in 1, 32767, 32768, 32769, 2 * MIB, 2 * MIB + 1:
                with self.subTest(framing=framing, size=size):
                    file = origin.add(f"/{framing}/{size}", size=size, framing=framing)
                    self.assertServed(ann.get(file.url), file, "origin")
                    self.assertServed(bob.get(file.url), file, "peer")
                    self.assertServed(bob.get(file.url), file, "local")
                    self.assertEqual(len(file.requests), 1)

    def test_a_run_of_files_from_one_peer_hides_no_other_holder(self):
        origin, (ann, bob, cat) = self.origin(), self.room(3)
        for size, holder in (100, bob), (MIB, ann), (100, None):
            run = [origin.add(f"/{size}/{holder is None}/{n}") for n in range(6)]
            last = origin.add(f"/{size}/{holder is None}", size=size)
            for file in run:
                ann.get(file.url)
            if holder:
                holder.get(last.url)
            for file in run:
                self.assertServed(cat.get(file.url), file, "peer")
            self.assertServed(cat.get(last.url), last, "peer" if holder else "origin")

    @only_on(*harness.LINUX)
    def test_an_empty_body_is_shared(self):
        origin, (ann, bob) = self.origin(), self.room(2)
        for framing in "length", "chunked", "close":
            with self.subTest(framing=framing):
                file = origin.add(f"/{framing}", b"", framing=framing)
                self.assertServed(ann.get(file.url), file, "origin")
                self.assertServed(bob.get(file.url), file)
                self.assertEqual(len(file.requests), 1)

    @only_on(*harness.NATIVE)
    def test_1600_requests_for_120_urls_on_8_nodes_reach_the_origin_120_times(self):
        origin, room, dice = self.origin(), self.room(8), random.Random(1)
        files = [origin.add(f"/{n}", size=int(2 ** dice.uniform(4, 18))) for n in range(120)]
        wanted = files + dice.choices(files, k=1600 - len(files))
        dice.shuffle(wanted)

        def browse(number):
            client = room[number].client()
            for file in wanted[number::8]:
                self.assertServed(client.get(file.url), file)

        together(browse, range(8))
        self.assertEqual(len(origin.requests), 120)

    @only_on(*harness.NATIVE)
    def test_8_nodes_load_the_same_200_urls_at_the_same_moment(self):
        origin, room = self.origin(), self.room(8)
        files = [origin.add(f"/{n}", size=500 + 97 * n) for n in range(200)]

        def browse(connection):
            node, first = connection
            client = node.client()
            for file in files[first::6]:
                self.assertServed(client.get(file.url), file)

        together(browse, [(node, first) for node in room for first in range(6)])
        self.assertLessEqual(len(origin.requests), 204)

    @only_on(*harness.LINUX)
    def test_the_home_need_not_be_the_holder(self):
        file, room = self.origin().add("/file"), self.room(3)
        home = home_of(room, file.url)
        ann, bob = (node for node in room if node is not home)
        self.assertServed(ann.get(file.url), file, "origin")
        self.assertServed(bob.get(file.url), file, "peer")
        self.assertEqual(home.stats()["machine"]["served_bytes"], 0)

    @only_on(*harness.LINUX)
    def test_urls_that_only_look_alike_are_different_objects(self):
        origin, (ann, bob) = self.origin(), self.room(2)
        paths = ["/a+b", "/a%2Bb", "/a%20b", "/~a", "/a/b", "/a//b", "/a/b?", "/A/b"]
        files = [origin.add(path) for path in paths]
        for node, source in (ann, "origin"), (bob, "peer"):
            for file in files:
                self.assertServed(node.get(file.url), file, source)
        self.assertEqual([request.target for request in origin.requests], paths)

    def test_pipelined_local_hits_peer_hits_and_misses_come_in_order(self):
        origin, (ann, bob) = self.origin(), self.room(2)
        files = [origin.add(f"/{n}", size=100_000 >> n) for n in range(10)]
        for node, held in (ann, files[0::3]), (bob, files[1::3]):
            for file in held:
                node.get(file.url)
        client = ann.client()
        for file in files:
            client.ask(file.url)
        for number, file in enumerate(files):
            self.assertServed(client.response(), file, ("local", "peer", "origin")[number % 3])


class Restart(harness.TestCase):
    def check_survives(self, end):
        origin, room = self.origin(), self.room(2)
        ann, bob = room
        files = [origin.add(f"/{n}", size=70_000 * n + 1) for n in range(10)]
        for file in files:
            ann.get(file.url)
        end(ann)
        ann.start()
        room.wait_until_met()
        for file in files[:5]:
            self.assertServed(ann.get(file.url), file, "local")
        for file in files:
            self.assertServed(bob.get(file.url), file, "peer")
        self.assertEqual(len(origin.requests), len(files))

    def test_a_stopped_node_serves_what_it_had_to_clients_and_peers(self):
        self.check_survives(lambda node: node.stop())

    @only_on(*harness.LINUX)  # Wine may keep the ports of a killed program
    def test_a_killed_node_serves_what_it_had_to_clients_and_peers(self):
        self.check_survives(lambda node: node.kill())

    def test_a_copy_with_every_block_is_whole_even_if_its_record_never_said_so(self):
        origin, room = self.origin(), self.room(2)
        ann, bob = room
        file, client = origin.add("/file", size=10 * faults.BLOCK), ann.client()
        gate = file.hold(at=5 * faults.BLOCK)
        client.ask(file.url)
        wait_until(lambda: faults.stored_bytes(ann) > 2 * faults.BLOCK, "Ann to store some")
        [segment] = faults.segments(ann)
        early = segment.read_bytes()
        gate.open()
        self.assertServed(client.response(), file)
        faults.settle(ann)
        ann.stop()

        # As if she had been killed after the last block. The record follows 64 checksums.
        record = slice(512, int.from_bytes(early[524:528], "big"))
        late = bytearray(segment.read_bytes())
        self.assertNotEqual(late[record], early[record])
        late[record] = early[record]
        segment.write_bytes(late)

        ann.start()
        room.wait_until_met()
        self.assertServed(bob.get(file.url), file, "peer")
        self.assertEqual(len(file.requests), 1)
