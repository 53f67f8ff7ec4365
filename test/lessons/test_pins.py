"""`pins` says what is pinned, whether it is complete, and how many machines that are on hold it."""

import shutil

import harness
from harness import faults, wait_until
from harness.lessons import Course, LessonTestCase, holders, pins, wait_for_pin, wait_for_pins
from harness.tls import TlsOrigin, authority


class Listing(LessonTestCase):
    def test_every_machine_lists_a_set_with_its_figures(self):
        course, room = Course(self.origin()), self.named_room("ann", "bob", "cat")
        self.assertEqual(pins(room[0]), {})
        self.assertIn("Nothing is pinned", room[0].cli("pins").stdout)
        course.pin(room[0], "Volcanoes, year 7")
        for node in room:
            row = wait_for_pin(node, course.url, machines=2)
            self.assertTrue(row.pop("date"))
            self.assertIn(holders(row), ({"ann", "bob"}, {"ann", "cat"}))
            del row["holders"]
            self.assertEqual(row, {"url": course.url, "title": "Volcanoes, year 7", "objects": 5,
                                   "bytes": course.bytes, "complete": True, "machines": 2,
                                   "copies": 2, "kind": "site", "note": ""})
        table = room[2].cli("pins").stdout
        for words in course.url, "Volcanoes, year 7", " 5 ", "301.1 KB", "ann":
            self.assertIn(words, table)

    def test_one_command_makes_one_set_and_a_second_run_takes_its_place(self):
        web, node = self.origin(), self.node()
        urls = [web.add(f"/{name}").url for name in ("z", "a", "m")]
        node.cli("fetch", web.add("/loose").url)
        node.cli("fetch", "--pin", *urls)
        wait_for_pin(node, urls[0], title="", objects=3, bytes=3000, complete=True, machines=1)
        node.cli("fetch", "--pin", "--title", "Sheets", *urls[:2])
        wait_for_pin(node, urls[0], title="Sheets", objects=2)
        self.assertEqual(list(pins(node)), urls[:1])

    def test_a_set_is_incomplete_if_a_part_failed_or_was_purged(self):
        web, node = self.origin(), self.node()
        lame, purged = Course(web, "lame"), Course(web, "purged")
        lame.picture.status, lame.picture.cache_control = 503, None
        self.assertRegex(lame.pin(node, check=False), f"{lame.picture.url}\n.*503")
        wait_for_pin(node, lame.url, objects=4, complete=False)
        purged.pin(node)
        self.assertIn("pins --refresh", node.cli("purge", purged.film.url).stdout)
        wait_for_pin(node, purged.url, objects=4, complete=False)
        self.assertRegex(node.cli("pins", purged.url).stdout, f"(?s){purged.film.url}.*purge")
        node.cli("pins", "--refresh", purged.url)
        wait_for_pin(node, purged.url, complete=True, machines=1)

    def test_every_machine_says_what_a_set_lacks_and_why(self):
        course, room = Course(self.origin()), self.room(3)
        course.picture.status, course.picture.cache_control = 503, None
        course.pin(room[0], "Maps", check=False)
        wait_for_pin(room[0], course.url, machines=2)
        room[0].stop()
        for node in room[1:]:
            self.assertTrue(wait_for_pin(node, course.url, complete=False)["note"])
            for name in course.url, "Maps":
                self.assertRegex(node.cli("pins", name).stdout, f"(?s){course.picture.url}.*503")

    def test_a_set_is_renamed_from_any_machine_without_the_site(self):
        web, room = self.origin(), self.room(3)
        course = Course(web)
        course.pin(room[0], "Mpas")
        wait_for_pin(room[2], course.url, machines=2)
        web.stop()
        self.assertFails(room[2], "pins", "--rename", "Mpas", saying="title", status=2)
        room[2].cli("pins", "--rename", "Mpas", "--title", "Maps")
        for node in room:
            wait_for_pin(node, course.url, title="Maps", complete=True, machines=2)
            self.assertNotIn("Mpas", node.get("/shelf").text)
        self.assertHeld(room[2], course.files)

    def test_a_title_names_a_set_too(self):
        course, node = Course(self.origin()), self.node()
        course.pin(node, "Long division")
        node.cli("pins", "--refresh", "Long division")
        self.assertEqual(list(pins(node)), [course.url])
        node.cli("pins", "--remove", "Long division")
        self.assertEqual(pins(node), {})

    def test_a_title_that_two_sets_have_removes_neither(self):
        web, node = self.origin(), self.node()
        courses = [Course(web, name) for name in ("north", "south")]
        for course in courses:
            course.pin(node, "Maps")
        self.assertFails(node, "pins", "--remove", "Maps", saying="address")
        self.assertEqual(len(pins(node)), 2)

    @harness.only_on(*harness.NATIVE)
    def test_why_knows_a_pinned_https_page(self):
        course, node = Course(self.own(TlsOrigin())), self.node(CAFile=authority().file)
        course.pin(node, "Volcanoes")
        self.assertIn("It is pinned", node.cli("why", course.url).stdout)

    def test_an_address_that_gives_nothing_makes_no_lesson(self):
        node = self.node()
        self.assertFails(node, "fetch", "--pin", "--title", "Typo", self.origin().url("/typo"),
                         saying="404")
        self.assertEqual(pins(node), {})

    def test_wrong_use_is_explained(self):
        web, node = self.origin(), self.node()
        self.assertFails(node, "fetch", "--title", "x" * 201, web.url(), saying="200", status=2)
        for flag in "--refresh", "--remove":
            self.assertFails(node, "pins", flag, web.url("/unknown"), saying="(?i)no pinned set")
        self.assertFails(node, "pins", "Unknown", saying="(?i)no pinned set")
        for count in "0", "-1", "two":
            self.assertFails(node, "fetch", "--pin", "--copies", count, web.url(),
                             saying="copies", status=2)
        self.assertEqual(web.requests, [])
        node.stop()
        self.assertFails(node, "pins", saying="p2pcache run")


class Machines(LessonTestCase):
    def setUp(self):
        self.web = self.origin()
        self.course = Course(self.web)

    def test_the_second_copy_goes_whole_to_one_machine_and_is_made_again(self):
        ann, *others = self.room(4)
        self.course.pin(ann, "Maps")
        wait_for_pin(ann, self.course.url, machines=2)
        keeper, = self.course.keepers(others)
        self.web.stop()
        for leaving in ann, keeper:
            leaving.stop()
            running = [node for node in others if node.running]
            wait_until(lambda: len(self.course.keepers(running)) == 2, "another copy")
            wait_for_pin(running[0], self.course.url, machines=2)
        running[0].stop()
        wait_for_pin(running[1], self.course.url, machines=1, complete=True)
        self.assertHeld(running[1], self.course.files)

    @harness.only_on(*harness.LINUX)  # Wine's server may keep a killed program's ports
    def test_the_count_follows_machines_as_they_go_off_and_come_back(self):
        ann, bob = room = self.room(2, HeartBeatTimeOut="1s")
        self.course.pin(ann, "Maps")
        wait_for_pin(ann, self.course.url, machines=2)
        cat = room.add(CacheSize="200K")  # too small to take a copy
        wait_for_pin(cat, self.course.url, machines=2)
        ann.kill()
        wait_for_pin(cat, self.course.url, machines=1)
        bob.stop()
        wait_for_pin(cat, self.course.url, machines=0, title="Maps")
        bob.start()
        wait_for_pin(cat, self.course.url, machines=1)

    def test_a_lone_machine_that_loses_any_one_file_calls_the_set_incomplete(self):
        node = self.node()
        self.course.pin(node, "Maps")
        node.stop()
        for path in faults.segments(node):  # the manifest is among them
            shutil.copytree(node.cache, copy := self.folder() / "cache")
            (copy / path.relative_to(node.cache)).unlink()
            node.restart(CacheFilePath=copy)
            self.assertTrue(wait_for_pin(node, self.course.url, machines=0, complete=False)["note"])
            self.assertEqual(list(pins(node)), [self.course.url])

    def test_a_machine_that_has_lost_a_file_is_not_counted_until_it_has_it_again(self):
        ann, bob = self.room(2)
        self.course.pin(ann, "Maps")
        wait_for_pin(ann, self.course.url, machines=2)
        for node in ann, bob:
            node.stop()
        max(faults.segments(bob), key=lambda path: path.stat().st_size).unlink()
        self.web.stop()
        wait_for_pin(bob.start(), self.course.url, machines=0)
        wait_for_pin(ann.start(), self.course.url, machines=2)
        ann.stop()
        self.assertHeld(bob, self.course.files)

    def test_the_list_outlasts_restarts_and_reaches_a_machine_that_was_off(self):
        ann, bob, cat = self.room(3)
        cat.restart(CacheSize="200K").stop()  # too small to take a copy
        self.course.pin(ann, "Maps")
        before = wait_for_pin(bob, self.course.url, machines=2)
        ann.stop()
        bob.restart()
        wait_for_pin(cat.start(), self.course.url, title="Maps")
        bob.stop()
        after = wait_for_pin(cat.restart(), self.course.url)
        self.assertEqual(after, {**before, "machines": 0, "complete": False, "holders": "",
                                 "note": after["note"]})

    def test_a_newcomer_learns_of_many_sets(self):
        room = self.room(1)
        urls = [self.web.add(f"/{number}/{'long' * 50}").url for number in range(12)]
        for url in urls:
            room[0].cli("fetch", "--pin", "--title", url[-60:], url)
        wait_for_pins(room.add(), *urls)
