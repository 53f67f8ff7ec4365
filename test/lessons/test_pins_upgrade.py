"""Sets, loose pins and sticks of the releases open whole: after an upgrade, and in a mixed room."""

import contextlib
import itertools
import shutil

import harness
from harness import Program, faults, wait_until
from harness.lessons import (Course, LessonTestCase, Textbook, edition, markers, pins, publish,
                             visit, wait_for_pin, wait_for_pins)
from harness.line import MIB, wait_for_peers
from harness.tls import authority

BUILDS = (*harness.NATIVE, "asan")
WITH_LOOSE_PINS, WITH_SETS = "df9dd32", "f52396a"


def upgrade(node):
    node.stop()
    node.program = harness.UNDER_TEST
    return node.start()


class Upgrading(LessonTestCase):
    def setUp(self):
        self.web = self.origin()

    def old_node(self, commit, **settings):
        return self.node(program=Program.released(commit), **settings)

    def wait_until_it_opens(self, node, files):
        wait_until(lambda: all(visit(node, file.url).status == 200 for file in files),
                   f"the lesson to open on {node}")
        self.assertHeld(node, files)


class Sets(Upgrading):
    def check_upgrade(self, **settings):
        site, cdn = self.tls_origins()
        picture = publish(cdn, "/map.png")
        plain, secure = Textbook(self.web), Course(site, more=f"<img src={picture.url}>")
        lame = Course(self.web, "lame")
        lame.picture.status, lame.picture.cache_control = 503, None
        node = self.old_node(WITH_SETS, CAFile=authority().file, CacheSize="3M", **settings)
        for course, title in (plain, "Rivers"), (secure, "Volcanoes é"), (lame, None):
            course.pin(node, title, check=course is not lame)
        before = pins(node)
        for web in self.web, site, cdn:
            web.stop()
        self.wait_until_it_opens(upgrade(node), [*plain.files, *secure.files[1:], picture])
        self.flood(node.restart())
        for url, row in before.items():
            wait_for_pin(node, url, **row)
        self.assertEqual(len(pins(node)), 3)
        self.assertHeld(node, [*plain.files, *secure.files[1:], picture, lame.film])
        self.assertHits(node, plain.files)

    def test_they_keep_their_titles_and_figures_with_the_line_down(self):
        self.check_upgrade()

    def test_so_do_those_of_an_encrypted_cache(self):
        self.check_upgrade(EncryptCache=True)

    def test_a_set_is_then_a_snapshot_and_a_refresh_knows_its_depth_and_validators(self):
        book, node = Textbook(self.web), self.old_node(WITH_SETS)
        book.pin(node, "Maps")
        self.wait_until_it_opens(upgrade(node), book.files)
        node.request("POST", book.page.url, None, "answer=1")
        self.assertHeld(node, book.files)
        book.picture.change(size=5000)
        sent = book.bytes_sent
        node.cli("pins", "--refresh", "Maps")
        self.assertEqual(book.bytes_sent - sent, 5000)
        self.assertHeld(node, book.files)
        node.cli("pins", "--remove", "Maps")
        wait_until(lambda: not markers(node), "the pins of both kinds to go")
        self.assertEqual(pins(node.restart()), {})

    def test_a_set_that_had_lost_a_file_is_not_called_complete(self):
        course, node = Course(self.web), self.old_node(WITH_SETS)
        course.pin(node, "Maps")
        node.stop()
        max(faults.segments(node), key=lambda path: path.stat().st_size).unlink()
        self.web.stop()
        self.wait_until_it_opens(upgrade(node), course.files[:4])
        wait_for_pin(node, "Maps", complete=False)

    def test_a_room_that_is_upgraded_at_once_has_each_set_once_on_two_machines(self):
        book, room = Textbook(self.web), self.room(3, program=Program.released(WITH_SETS))
        book.pin(room[0], "Maps")
        self.web.stop()
        for node in room:
            node.stop()
        harness.together(upgrade, room)
        for node in room:
            self.wait_until_it_opens(node, book.files)
            wait_for_pin(node, "Maps", objects=13, complete=True, machines=2)
            self.assertEqual(list(pins(node)), [book.url])

    def test_the_holder_of_the_second_copy_needs_no_other_machine(self):
        book, (ann, bob) = Textbook(self.web), self.room(2, program=Program.released(WITH_SETS))
        book.pin(ann, "Maps")
        wait_for_pin(bob, "Maps", machines=2)
        self.web.stop()
        ann.stop()
        self.wait_until_it_opens(upgrade(bob), book.files)


class LoosePins(Upgrading):
    def test_they_hold_and_are_listed_by_site(self):
        webs = self.web, self.origin()
        kept, removed = map(Course, webs)
        node = self.old_node(WITH_LOOSE_PINS, CacheSize="2M")
        for course in kept, removed:
            course.pin(node)
        for web in webs:
            web.stop()
        self.flood(upgrade(node))
        self.wait_until_it_opens(node, kept.files + removed.files)
        for web in webs:
            row = wait_for_pin(node, web.url(), title="", complete=None, objects=5, machines=1)
            self.assertAlmostEqual(row["bytes"], kept.bytes, delta=kept.bytes / 10)
        self.assertHits(node, kept.files + removed.files)
        self.assertNotIn(str(webs[0].port), node.get("/shelf").text)
        node.cli("pins", "--remove", webs[1].url())
        self.assertGone(node, removed.files)
        wait_for_pins(node.restart(), webs[0].url())
        self.assertHeld(node, kept.files)

    def test_pinning_one_again_as_a_set_does_not_download_it_again(self):
        file, node = publish(self.web, "/sheet.pdf"), self.old_node(WITH_LOOSE_PINS)
        node.cli("fetch", "--pin", file.url)
        upgrade(node).cli("fetch", "--pin", "--title", "Sheet", file.url)
        wait_for_pin(node, "Sheet", complete=True)
        self.assertEqual(file.bytes_sent, len(file.body))

    def test_two_machines_pins_of_one_site_are_all_kept(self):
        nodes = [self.old_node(WITH_LOOSE_PINS) for _ in range(2)]
        courses = [Course(self.web, name) for name in ("one", "two")]
        for node, course in zip(nodes, courses):
            course.pin(node)
        self.web.stop()
        nodes[1].configure(Peers=[nodes[0].address])
        for node in nodes:
            node.stop()
        harness.together(upgrade, nodes)
        for node in nodes:
            self.wait_until_it_opens(node, courses[0].files + courses[1].files)

    def test_a_sealed_second_copy_still_answers_through_the_proxy(self):
        course = Course(self.web)
        ann, bob = self.room(2, program=Program.released(WITH_LOOSE_PINS), CacheSize="2M")
        self.assertIn("Pinned on two machines", course.pin(ann))
        self.web.stop()
        ann.stop()
        self.flood(upgrade(bob))
        self.assertHits(bob, course.files)


class Mishaps(Upgrading):
    BUILDS = harness.NATIVE
    LANES, STRIDE = 8, 7  # each round mostly waits, so several run at once

    def check_kills(self, commit, title):
        """Each round starts from the old cache, and is killed a few changes of a file later."""
        course, old = Course(self.web, film_size=40_000), self.old_node(commit)
        course.pin(old, title)
        old.stop()
        self.web.stop()

        def is_migrated(node):
            old_markers = {node.cache / path.relative_to(old.cache) for path in markers(old)}
            return visit(node, course.url).status == 200 and not markers(node) & old_markers

        def survives(node, saboteur, number):
            """False if the migration ends before that many changes."""
            shutil.rmtree(node.cache, ignore_errors=True)
            shutil.copytree(old.cache, node.cache)
            with saboteur.spoiling(faults.TEAR, number):
                with contextlib.suppress(AssertionError, OSError):  # it may die at any point
                    node.start()
                    wait_until(lambda: saboteur.struck or is_migrated(node))
            if node.process:
                node.kill()
            self.wait_until_it_opens(node.start(), course.files)
            wait_until(lambda: [(row["objects"], row["machines"]) for row in pins(node).values()]
                       == [(5, 1)], f"one whole set, after a kill at change {number}")
            node.stop()
            return saboteur.struck

        def run_lane(lane):
            saboteur = self.own(faults.Saboteur(self.folder()))
            node = self.node(start=False, env=saboteur.env)
            return next(number for number in itertools.count(1 + lane * self.STRIDE,
                                                             self.LANES * self.STRIDE)
                        if not survives(node, saboteur, number))

        self.assertGreater(min(harness.together(run_lane, range(self.LANES))), 10)

    def test_a_set_survives_a_kill_at_any_point(self):
        self.check_kills(WITH_SETS, "Maps")

    def test_so_do_loose_pins(self):
        self.check_kills(WITH_LOOSE_PINS, None)

    def check_tight_disk(self, commit, count=12):
        """The pins take 12 MB of a 16 MB cache, and the disk has 3 MB more."""
        disk = self.own(faults.Disk(self.folder(), "15M"))
        films = [self.web.add(f"/{number}.webm", size=12 * MIB // count) for number in range(count)]
        node = self.old_node(commit, CacheFilePath=disk.path / "cache", CacheSize="16M",
                             MinFreeDisk=0)
        node.cli("fetch", "--pin", *(film.url for film in films))
        self.web.stop()
        self.wait_until_it_opens(upgrade(node), films)
        self.assertHeld(node.restart(), films)

    def test_a_set_needs_no_second_disk(self):
        self.check_tight_disk(WITH_SETS)

    def test_nor_do_loose_pins(self):
        self.check_tight_disk(WITH_LOOSE_PINS)

    def test_nor_does_a_set_that_is_one_film(self):
        self.check_tight_disk(WITH_SETS, count=1)


class Sticks(Upgrading):
    def setUp(self):
        super().setUp()
        self.book, self.stick = Textbook(self.web, film_size=3 * MIB), self.folder()
        self.home = self.old_node(WITH_SETS, CAFile=authority().file)
        self.book.pin(self.home, "Maps")
        self.school = self.node(Key="the passphrase of the school")

    def test_an_old_stick_opens_whole(self):
        site = self.tls_origins()[0]
        secure = Course(site)
        secure.pin(self.home, "Rivers")
        self.home.cli("export", self.stick)
        for web in self.web, site:
            web.stop()
        self.school.cli("import", self.stick)
        for url, row in pins(self.home).items():
            wait_for_pin(self.school, url, **row)
        self.assertHeld(self.school, self.book.files + secure.files)
        self.assertHits(self.school, self.book.files)

    def test_a_damaged_old_stick_changes_nothing(self):
        self.home.cli("export", self.stick)
        faults.flip(max(self.stick.glob("*/*"), key=lambda path: path.stat().st_size), MIB)
        self.assertFails(self.school, "import", self.stick, saying="(?i)damaged")
        self.assertEqual(pins(self.school), {})

    def test_a_new_export_over_an_old_stick_gives_the_new_version(self):
        self.home.cli("export", self.stick)
        self.school.cli("import", self.stick)
        self.book.revise()
        self.school.cli("pins", "--refresh", "Maps")
        self.school.cli("export", self.stick)
        other = self.node(Key="the passphrase of a third lab")
        other.cli("import", self.stick)
        self.assertHeld(other, self.book.files)

    def test_the_release_refuses_a_new_stick_and_keeps_its_own_set(self):
        first = edition(self.book.files)
        self.book.revise()
        self.book.pin(self.school, "Maps")
        self.school.cli("export", self.stick)
        self.assertFails(self.home, "import", self.stick, saying=r"\w")
        for url, body in first.items():
            self.assertServed(self.home.get(url), body)


class MixedRoom(Upgrading):
    def test_new_machines_open_an_old_ones_set_and_it_goes_on_serving_it(self):
        site = self.tls_origins()[0]
        book, secure = Textbook(self.web), Course(site)
        room = self.room(1, CAFile=authority().file)
        new, old = room[0], room.add(program=Program.released(WITH_SETS))
        book.pin(old, "Maps")
        secure.pin(old, "Rivers")
        for web in self.web, site:
            web.stop()
        self.wait_until_it_opens(new, book.files + secure.files)
        wait_for_pins(new, book.url, secure.url)
        wait_for_pin(old, "Maps", complete=True)
        new.stop()
        self.assertHits(old, book.files)
        self.assertHeld(old, secure.files)
        old.stop()
        self.assertHeld(new.start(), book.files + secure.files)

    def test_new_machines_follow_when_an_old_one_refreshes_and_removes_its_set(self):
        book, room = Textbook(self.web), self.room(1)
        new, old = room[0], room.add(program=Program.released(WITH_SETS))
        book.pin(old, "Maps")
        self.wait_until_it_opens(new, book.files)
        book.revise()
        old.cli("pins", "--refresh", "Maps")
        wait_until(lambda: visit(new, book.url).body == book.index.body, "the new edition")
        self.assertHeld(new, book.files)
        old.cli("pins", "--remove", "Maps")
        wait_for_pins(new)

    def test_a_set_that_a_new_machine_removes_does_not_come_back_from_an_old_one(self):
        course, room = Course(self.web), self.room(1)
        new, old = room[0], room.add(program=Program.released(WITH_SETS))
        course.pin(old, "Maps")
        self.wait_until_it_opens(new, course.files)
        new.cli("pins", "--remove", "Maps")
        wait_for_peers(new.restart(), [old])
        later = Course(self.web, "later")
        later.pin(old, "Later")
        self.wait_until_it_opens(new, later.files)
        self.assertEqual(list(pins(new)), [later.url])

    def test_pins_names_the_machines_to_upgrade_and_counts_none_as_a_holder(self):
        course, room = Course(self.web), self.named_room("ann")
        olds = [room.add(program=Program.released(commit), Name=f"desk-{commit}")
                for commit in (WITH_LOOSE_PINS, WITH_SETS)]
        course.pin(room[0], "Maps")
        wait_for_pin(room[0], "Maps", complete=True, machines=1)
        output = room[0].cli("pins").stdout
        for words in "(?i)upgrade", *(old.settings["Name"] for old in olds):
            self.assertRegex(output, words)
        self.assertEqual([markers(old) for old in olds], [set(), set()])
        for old in olds:
            self.assertServed(old.get(course.film.url), course.film)
            upgrade(old)
        wait_for_pin(room[0], "Maps", machines=2)
        wait_until(lambda: "upgrade" not in room[0].cli("pins").stdout.lower(), "the advice to go")

    def test_a_new_machine_reads_the_loose_pins_of_an_old_one_through_its_proxy(self):
        course, room = Course(self.web), self.room(1)
        course.pin(room.add(program=Program.released(WITH_LOOSE_PINS)))
        self.web.stop()
        self.assertHits(room[0], course.files)
