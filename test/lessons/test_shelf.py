"""The shelf shows pupils the room's titled sets, as text, and nothing else."""

from urllib.parse import quote

import harness
from harness import wait_until
from harness.lessons import Course, LessonTestCase, address, pins, press, visit, wait_for_pin
from harness.tls import authority
from harness.watching import Page, own_page, token

PUBLIC = "/shelf", "/", "/details", "/stats.json", "/peers.json", "/metrics", "/messages.json"


def links(node):
    return [fields["href"] for tag, fields in Page(node.get("/shelf").text).elements if tag == "a"]


class Shelf(LessonTestCase):
    def test_each_machine_lists_title_size_date_and_a_link_that_opens_the_lesson(self):
        ann, bob = self.room(2, CAFile=authority().file)
        self.assertEqual(bob.get("/shelf").status, 200)
        plain, secure = Course(self.origin()), Course(self.tls_origins()[0])
        plain.pin(ann, "Rivers")
        secure.pin(ann, "Volcanoes")
        for course in plain, secure:
            wait_for_pin(bob, course.url, machines=2)
            self.assertIn(address(bob, course.url), links(bob))
            self.assertServed(visit(bob, course.url), course.index)
        text = Page(bob.get("/shelf").text).text
        for title in "Rivers", "Volcanoes":
            self.assertRegex(text, rf"(?s){title}.*301\.1 KB.*\b20\d\d\b")
        self.assertIn("/shelf", bob.get("/").text)

    def test_a_set_that_no_machine_can_open_now_is_marked(self):
        def words():
            return Page(cat.get("/shelf").text).text

        course, room = Course(self.origin()), self.room(1)
        course.pin(room[0], "Rivers")
        cat = room.add(CacheSize="200K")  # too small to take a copy
        wait_for_pin(cat, course.url, machines=1)
        usual = words()
        room[0].stop()
        wait_for_pin(cat, course.url, machines=0)
        self.assertRegex(words(), r"(?is)Rivers.*(cannot be opened|not available)")
        self.assertGreaterEqual(visit(cat, course.url).status, 400)
        room[0].start()
        wait_until(lambda: words() == usual, "the mark to go")
        self.assertHeld(cat, course.files)

    def test_browsing_and_sets_without_a_title_are_not_shown(self):
        web, room = self.origin(), self.room(2)
        room[0].get(web.add("/diary").url)
        room[0].cli("fetch", web.add("/fetched").url)
        untitled, titled = Course(web, "exam"), Course(web)
        untitled.pin(room[0])
        titled.pin(room[0], "Rivers")
        for node in room:
            for course in untitled, titled:
                wait_for_pin(node, course.url)
            for path in *PUBLIC, "/pins.json", "/pins.txt":
                self.assertNotRegex(node.get(path).text, f"/diary|/fetched|/exam|{token(node)}")
            self.assertNotRegex(node.get(own_page(node, "/shelf")).text, "/diary|/exam")
            self.assertIn(untitled.url, node.get(own_page(node)).text)

    def test_a_load_that_is_under_way_or_has_failed_is_shown_only_with_the_token(self):
        web, node = self.origin(), self.node()
        course = Course(web, "exam", more="<img src=missing.png>")
        gate = course.film.hold(1000)
        press(node, "/load", url=course.url, title="", depth=1)
        gate.wait_for_arrival()
        self.assertNotIn("/exam", "".join(node.get(path).text for path in PUBLIC))
        gate.open()
        wait_until(lambda: "/exam/missing.png" in node.get(own_page(node)).text, "the failure")
        self.assertNotIn("/exam", "".join(node.get(path).text for path in PUBLIC))

    def test_the_buttons_need_the_token_in_a_post_from_the_nodes_own_page(self):
        web, node = self.origin(), self.node()
        course = Course(web)
        course.pin(node, "Rivers")
        before, asked = pins(node), len(web.requests)
        form = f"url={course.url}&title=Changed&depth=0&copies=1&token="
        lesson = {"Origin": f"http://site.example.localhost:{node.http_address[1]}"}
        for path in "/load", "/cancel", "/refresh", "/remove", "/copies", "/rename":
            self.assertEqual(node.request("POST", path, None, form).status, 403, path)
            self.assertEqual(node.request("POST", path, lesson, form + token(node)).status, 403)
            self.assertEqual(node.get(f"{path}?{form}{token(node)}").status, 405, path)
        self.assertEqual((pins(node), len(web.requests)), (before, asked))

    def test_another_lab_learns_nothing(self):
        course, ann = Course(self.origin()), self.node()
        course.pin(ann, "Rivers")
        stranger = self.node(Key="the passphrase of another lab", Peers=[ann.address])
        ann.wait_for_output("nother key")
        self.assertEqual(pins(stranger), {})

    def test_an_encrypted_cache_shows_no_title_or_address_on_disk(self):
        course, room = Course(self.origin()), self.room(2, EncryptCache=True)
        course.pin(room[0], "Rivers of Peru")
        wait_for_pin(room[1], course.url, machines=2)
        for node in room:
            node.stop()
            for file in filter(lambda path: path.is_file(), node.cache.rglob("*")):
                self.assertNotRegex(file.read_bytes(), b"Rivers of Peru|/course/", file)
        wait_for_pin(room[1].start(), course.url, title="Rivers of Peru", machines=1)


class StrangeWords(LessonTestCase):
    def assertOnlyText(self, source, words):
        page = Page(source)
        self.assertIn(words, page.text)
        self.assertEqual([tag for tag, fields in page.elements if tag == "xmp" or "x" in fields],
                         [])

    def test_a_title_and_an_address_stay_text_on_every_machine(self):
        web, room = self.origin(), self.room(2)
        title, url = "<xmp>\"' x=\\ %n%s &lt; <!--live--> é 火山", web.url("/'x='&lt;%n/<xmp>\"")
        web.add("*")
        press(room[0], "/load", url=url, title=title, depth=0)
        for node in room:
            (listed, row), = wait_until(lambda: pins(node), "the set").items()
            self.assertEqual(row["title"], title)
            self.assertIn(title, node.cli("pins").stdout)
            self.assertIn(address(node, listed), links(node))
            self.assertOnlyText(node.get("/shelf").text, title)
            self.assertOnlyText(node.get(own_page(node)).text, title)
            details = node.get(f"{own_page(node, '/set')}&url={quote(listed, safe='')}").text
            for words in title, listed:
                self.assertOnlyText(details, words)
        room[1].cli("pins", "--remove", listed)

    def test_a_title_cannot_steer_a_terminal_or_break_the_list(self):
        web, node = self.origin(), self.node()
        titles = "one\ntwo\r\tthree", "\x1b[2J\u202e\x9b", "é" * 100
        for number, title in enumerate(titles):
            url = web.add(f"/{number}").url
            press(node, "/load", url=url, title=title, depth=0)
            wait_for_pin(node, url, complete=True)
        self.assertEqual(press(node, "/load", url=url, title="é" * 101, depth=0).status, 400)
        before = pins(node)
        node.restart()
        wait_until(lambda: pins(node) == before, "the same list")
        self.assertNotRegex(node.cli("pins").stdout, "[\x1b\u202e\x9b\ufffd\t]|\ntwo")
        self.assertIn("ééé", node.get("/shelf").text)

    @harness.only_on(*harness.NATIVE, "asan")
    def test_an_address_that_is_no_web_page_is_refused(self):
        web, node = self.origin(), self.node()
        for url in "javascript:alert(1)", "file:///lesson.html", "--help", "", "<xmp x=1>":
            press(node, "/load", url=url, title="Bad", depth=0)
            self.assertOnlyText(node.get(own_page(node)).text, "")
        good = web.add("/good").url
        wait_until(lambda: press(node, "/load", url=good, title="--help", depth=0).status < 400,
                   "the node to take a good address")
        wait_for_pin(node, good, title="--help")
        self.assertEqual(list(pins(node)), [good])
