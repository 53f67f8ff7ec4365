"""A set is kept on as many machines as were asked for, and a copy that is lost is made again."""

import shutil

import harness
from harness import faults, wait_until
from harness.lessons import (Course, LessonTestCase, Textbook, holders, keeps_files, markers, pins,
                             press, visit, wait_for_pin, wait_for_pins, write_files)
from harness.line import KIB, report, sent


class Copies(LessonTestCase):
    BUILDS = (*harness.NATIVE, "asan")

    def setUp(self):
        self.web, self.nodes = self.origin(), self.named_room("ann", "bob", "cat", "dan")
        self.ann, self.course = self.nodes[0], Course(self.web)

    def wait_for_copies(self, count, name="Maps", **fields):
        """Every machine names the same holders, and just those have it on their disks."""
        def agreed():
            keepers = {node.settings["Name"] for node in self.nodes if keeps_files(node)}
            rows = [wait_for_pin(node, name, machines=count, **fields) for node in self.nodes]
            return all(holders(row) == keepers for row in rows) and keepers

        return wait_until(agreed, f"the room to agree on {count} holders")

    def test_one_copy_stays_with_its_maker_and_the_others_read_it_there(self):
        self.course.pin(self.ann, "Maps", "--copies", 1)
        self.assertEqual(self.wait_for_copies(1, copies=1), {"ann"})
        self.assertHeld(self.nodes[3], self.course.files)

    def test_the_number_outlasts_a_refresh_and_is_changed_from_any_machine(self):
        self.course.pin(self.ann, "Maps", "--copies", 3)
        self.assertIn("ann", self.wait_for_copies(3, copies=3))
        self.course.film.change(size=200 * KIB)
        self.nodes[1].cli("pins", "--refresh", "Maps")
        self.wait_for_copies(3, copies=3, bytes=self.course.bytes)
        self.web.stop()
        self.nodes[2].cli("pins", "--copies", "all", "Maps")
        self.wait_for_copies(4, copies=None)
        press(self.nodes[3], "/copies", url=self.course.url, copies=1)
        self.wait_for_copies(1, copies=1)
        for node in self.nodes:
            self.assertHeld(node, self.course.files)

    def test_all_includes_a_machine_that_comes_later_and_is_then_alone(self):
        self.course.pin(self.ann, "Maps", "--copies", "all")
        self.web.stop()
        eve = self.nodes.add(Name="eve")
        self.wait_for_copies(5, copies=None)
        eve.cli("disconnect")
        self.assertHeld(eve, self.course.files)

    def test_more_copies_than_machines_is_complete_and_says_how_many_there_are(self):
        self.course.pin(self.ann, "Maps", "--copies", 9)
        self.wait_for_copies(4, copies=9, complete=True)

    def test_share_and_import_take_the_number_too(self):
        stick = self.folder()
        self.ann.cli("share", write_files(self.folder() / "Maps", {"a.txt": b"a"}), "--copies", 3)
        self.wait_for_copies(3, copies=3)
        self.ann.cli("export", stick)
        self.ann.cli("pins", "--remove", "Maps")
        self.ann.cli("import", stick, "--copies", "all")
        self.wait_for_copies(4, copies=None)


class LostDatagrams(harness.TestCase):
    BUILDS = harness.NATIVE

    def test_a_complete_set_opens_although_no_search_finds_its_holder(self):
        lan = self.lan()
        course = Course(self.origin(lan.host()))
        ann, bob = self.room([lan.host(), lan.host()])

        # Byte 4 of a datagram is its type, and byte 48 of a search is its mode.
        announcement, poll = "@th,96,8 13", "@th,96,8 2 @th,448,8 2"
        lan.switch.filter(f"""table bridge lossy {{ chain forward {{
            type filter hook forward priority 0;
            ip protocol udp {announcement} drop
            ip protocol udp {poll} drop
        }}; }}""")
        course.pin(ann, "Maps", "--copies", 1)
        wait_for_pin(bob, "Maps", complete=True, machines=1)
        for file in course.files:
            self.assertEqual(visit(bob, file.url).status, 200, file.url)


class Spread(LessonTestCase):
    BUILDS = harness.NATIVE

    def test_one_teachers_sets_have_their_second_copies_all_over_the_room(self):
        web, room = self.origin(), self.named_room(*(f"desk{number}" for number in range(8)))
        seconds = set()
        for number in range(12):
            url = web.add(f"/{number}").url
            room[0].cli("fetch", "--pin", url)
            seconds |= holders(wait_for_pin(room[0], url, machines=2)) - {"desk0"}
        self.assertGreaterEqual(len(seconds), 3)
        table = room[7].cli("pins").stdout
        self.assertEqual([name for name in seconds if name not in table], [])


class Repair(LessonTestCase):
    """Nobody runs `pins` on the machine that is hurt, or opens the lesson, until it is mended."""

    def setUp(self):
        self.web, self.nodes = self.origin(), self.room(2, SetCheckInterval="200ms")
        self.ann, self.bob = self.nodes
        self.book = Textbook(self.web)
        self.book.pin(self.ann, "Maps")
        wait_for_pin(self.ann, "Maps", machines=2)
        self.web.stop()

    def largest(self, node):
        return max(faults.segments(node), key=lambda path: path.stat().st_size)

    def assertMended(self, node):
        wait_until(lambda: self.book.keepers([node]) and len(markers(node)) >= 14, "a new copy")
        other, = (each for each in self.nodes if each is not node)
        wait_for_pin(other, "Maps", complete=True, machines=2)
        wait_for_pin(node, "Maps", complete=True, machines=2)
        other.stop()
        self.assertHeld(node, self.book.files)

    def test_files_that_are_deleted_under_a_running_node(self):
        for path in *faults.segments(self.bob), *markers(self.bob):
            path.unlink(missing_ok=True)
        self.assertMended(self.bob)

    def test_a_whole_cache_that_is_deleted_over_a_restart(self):
        self.ann.stop()
        shutil.rmtree(self.ann.cache)
        self.assertMended(self.ann.start())

    def test_a_file_that_is_cut_short(self):
        with open(self.largest(self.bob), "r+b") as file:
            file.truncate(100 * KIB)
        self.assertMended(self.bob)

    def test_a_byte_that_has_rotted(self):
        film = self.largest(self.bob)
        good = film.read_bytes()[200 * KIB:201 * KIB]
        faults.flip(film, 200 * KIB + 5)

        def is_mended():
            try:
                return good in self.largest(self.bob).read_bytes()
            except FileNotFoundError:
                return False

        wait_until(is_mended, "the damage to be found")
        self.assertMended(self.bob)

    def test_a_pupil_who_meets_the_damage_first_gets_the_right_bytes(self):
        self.bob.restart(SetCheckInterval="1h")
        wait_for_pin(self.bob, "Maps", machines=2)
        faults.flip(self.largest(self.bob), 200 * KIB)
        self.assertHeld(self.bob, self.book.files)

    def test_two_damaged_copies_make_two_whole_ones(self):
        for node in self.nodes:
            node.stop()
        self.largest(self.ann).unlink()
        next(path for path in faults.segments(self.bob)
             if self.book.plates[0].body[:100] in path.read_bytes()).unlink()
        for node in self.nodes:
            node.start()
        wait_for_pin(self.ann, "Maps", machines=2)
        self.assertMended(self.bob)

    def test_a_file_that_no_machine_has_is_named_and_a_refresh_brings_it_back(self):
        for node in self.nodes:
            node.stop()
            self.largest(node).unlink()
        for node in self.nodes:
            node.start()
        for node in self.nodes:
            self.assertTrue(wait_for_pin(node, "Maps", complete=False, machines=0)["note"])
            self.assertIn(self.book.film.url, node.cli("pins", "Maps").stdout)
        self.web.start()
        self.ann.cli("pins", "--refresh", "Maps")
        self.assertMended(self.bob)


class LongAbsence(LessonTestCase):
    BUILDS = harness.NATIVE

    def test_a_machine_that_missed_140_sets_agrees_with_the_room_and_then_all_is_quiet(self):
        web, (ann, bob) = self.origin(), self.room(2, HeartBeatInterval="100ms")
        kept, dropped = Course(web, "kept"), Course(web, "dropped")
        for course in kept, dropped:
            course.pin(ann)
            wait_for_pin(bob, course.url, machines=2)
        bob.stop()
        ann.cli("pins", "--remove", dropped.url)
        for number in range(140):
            url = web.add(f"/{number}").url
            ann.cli("fetch", "--pin", url)
            ann.cli("pins", "--remove", url)
        wait_for_pins(bob.start(), kept.url)
        wait_for_pin(ann, kept.url, machines=2)

        def chatter():
            return sum(row["sent"] for node in (ann, bob) for row in report(node, "messages")
                       if not row["message"].startswith("HELLO"))

        def beats():
            return sent(ann, "HELLO") + sent(bob, "HELLO")

        def is_quiet_for_ten_heartbeats():
            before, last = chatter(), beats() + 10
            wait_until(lambda: beats() >= last, "ten heartbeats")
            return chatter() - before < 10

        wait_until(is_quiet_for_ten_heartbeats, "the room to fall quiet")
        self.assertEqual([list(pins(node)) for node in (ann, bob)], [[kept.url]] * 2)
