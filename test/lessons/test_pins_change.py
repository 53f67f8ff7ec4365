"""One command refreshes a pinned set, and one removes it whole, from any machine."""

from harness import LINUX, background, faults, wait_until
from harness.lessons import Course, LessonTestCase, pins, publish, wait_for_pin, wait_for_pins
from harness.line import KIB, wait_for_peers


class Refresh(LessonTestCase):
    def setUp(self):
        self.web = self.origin()
        self.course = Course(self.web)

    def test_both_copies_follow_the_site_and_only_what_changed_crosses_the_uplink(self):
        course, room = self.course, self.room(2)
        course.pin(room[0], "Maps")
        wait_for_pin(room[1], course.url, machines=2)
        course.style.change("h1 { background: url(new.png) }")
        course.files[3] = publish(self.web, "/course/new.png", size=7000)
        room[1].cli("pins", "--refresh", course.url)
        self.assertEqual(course.film.bytes_sent, len(course.film.body))
        self.web.stop()
        for node in room:
            wait_for_pin(node, course.url, title="Maps", objects=5, bytes=course.bytes,
                         complete=True, machines=2)
        for node in room:
            node.cli("disconnect")
            self.assertHeld(node, course.files)
        room[0].cli("connect")
        room[1].cli("connect")
        room.wait_until_met()
        room[0].cli("pins", "--remove", course.url)
        wait_until(lambda: not any(list(node.cache.glob("*/*.pin")) for node in room),
                   "every pin to go, that of the old picture too")

    def test_a_machine_without_a_copy_refreshes_every_address_of_the_set(self):
        room = self.room(2)
        files = [self.web.add(f"/sheet{number}") for number in range(3)]
        room[0].cli("fetch", "--pin", *(file.url for file in files))
        wait_for_pin(room[0], files[0].url, machines=2)
        cat = room.add()
        wait_for_pin(cat, files[0].url)
        files[2].change(size=5000)
        cat.cli("pins", "--refresh", files[0].url)
        wait_for_pin(room[0], files[0].url, objects=3, bytes=7000)
        for node in room:
            self.assertHeld(node, files)

    def test_it_completes_a_set(self):
        course, node = self.course, self.node()
        course.film.status, course.film.cache_control = 503, None
        course.pin(node, "Maps", check=False)
        course.film.status = 200
        node.cli("pins", "--refresh", course.url)
        wait_for_pin(node, course.url, objects=5, complete=True)

    def test_with_the_line_down_it_fails_and_the_lesson_stays_whole(self):
        course, node = self.course, self.node(CacheSize="2M")
        course.pin(node, "Maps")
        before = pins(node)
        self.web.stop()
        self.assertFails(node, "pins", "--refresh", course.url, saying=course.url)
        self.assertEqual(pins(node), before)
        self.flood(node)
        self.assertHeld(node, course.files)

    def test_a_page_that_fails_meanwhile_does_not_take_its_parts_with_it(self):
        course, node = self.course, self.node(CacheSize="2M")
        course.pin(node, "Maps")
        self.web.route("/course/page.html", lambda request: request.reply(503))
        node.cli("pins", "--refresh", course.url, check=False)
        self.flood(node)
        self.assertHeld(node, course.files)

    def test_a_keeper_that_was_off_catches_up(self):
        course, (ann, bob) = self.course, self.room(2)
        course.pin(ann, "Maps")
        wait_for_pin(ann, course.url, machines=2)
        bob.stop()
        course.film.change()
        ann.cli("pins", "--refresh", course.url)
        self.web.stop()
        wait_for_peers(ann, [bob.start()])
        wait_for_pin(ann, course.url, machines=2)
        ann.stop()
        self.assertHeld(bob, course.files)


class Dozing(LessonTestCase):
    BUILDS = LINUX

    def test_a_keeper_that_reads_the_news_late_still_takes_the_new_copy(self):
        web, (ann, bob) = self.origin(), self.room(2)
        course = Course(web)
        course.pin(ann, "Maps")
        wait_for_pin(ann, course.url, machines=2)
        course.film.change(size=len(course.film.body) + 1)
        gate = course.film.hold(times=1)
        refresh = background(ann.cli, "pins", "--refresh", course.url)
        gate.wait_for_arrival()
        bob.freeze()
        gate.open()
        refresh.result()
        web.stop()
        bob.thaw()
        wait_for_pin(bob, course.url, bytes=course.bytes, machines=2)
        ann.stop()
        self.assertHeld(bob, course.files)


class Removal(LessonTestCase):
    def setUp(self):
        self.web = self.origin()
        self.course = Course(self.web)

    def wait_for_space(self, nodes):
        wait_until(lambda: sum(map(faults.stored_bytes, nodes)) < 100 * KIB, "the space to be free")

    def test_a_machine_without_a_copy_removes_it_from_the_room(self):
        course, room = self.course, self.room(2)
        course.pin(room[0], "Maps")
        cat = room.add()
        wait_for_pin(cat, course.url, machines=2)
        cat.cli("pins", "--remove", course.url)
        for node in room:
            wait_for_pins(node)
            self.assertNotIn("Maps", node.get("/shelf").text)
        self.wait_for_space(room)
        self.assertGone(cat, course.files)

    def test_it_reaches_a_keeper_that_was_off_by_way_of_a_third_machine(self):
        course, room = self.course, self.room(2)
        ann, bob = room
        course.pin(ann, "Maps")
        cat = room.add()
        wait_for_pin(cat, course.url, machines=2)
        bob.stop()
        ann.cli("pins", "--remove", course.url)
        wait_for_pins(cat)
        ann.stop()
        cat.restart()
        wait_for_pins(bob.start())
        self.wait_for_space([bob])  # Cat may have begun a copy, which stays as ordinary cache
        self.assertEqual(pins(cat), {})

    def test_a_set_that_is_pinned_again_outlives_the_news_of_its_removal(self):
        course, room = self.course, self.room(2)
        ann, bob = room
        course.pin(ann, "Maps")
        wait_for_pin(bob, course.url, machines=2)
        ann.cli("pins", "--remove", course.url)
        wait_for_pins(bob)
        bob.stop()
        course.pin(ann, "Maps again")
        for node in bob.start(), ann:
            wait_for_pin(node, course.url, title="Maps again", machines=2)
        ann.stop()
        self.assertHeld(bob, course.files)

    def test_a_file_of_two_sets_stays_pinned_until_both_are_removed(self):
        first, room = self.course, self.room(2, CacheSize="2M")
        second = Course(self.web, "second", film_size=10, more="<video src=../course/film.webm>")
        for node, course in zip(room, (first, second)):
            course.pin(node, course.url)
            wait_for_pin(node, course.url, machines=2)
        self.assertEqual(first.film.bytes_sent, len(first.film.body))
        room[0].cli("pins", "--remove", first.url)
        for node in room:
            wait_for_pins(node, second.url)
            self.flood(node)
            wait_for_pin(node, second.url, objects=6, complete=True, machines=2)
        self.assertHeld(room[0], [*second.files, first.film])
        room[0].cli("pins", "--remove", second.url)
        self.assertGone(room[1], [first.film])
