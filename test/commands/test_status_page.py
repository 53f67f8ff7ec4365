"""The status page of a live room, as Chromium shows it."""

import harness
from harness import wait_until
from harness.browser import Browser
from harness.lessons import Course, wait_for_pins
from harness.line import MIB, ONLY_IF_CACHED, line_up, report, wait_for_peers, wait_until_idle
from harness.watching import own_page


class StatusPage(harness.TestCase):
    BUILDS = harness.NATIVE

    @classmethod
    def setUpClass(cls):
        lab = harness.Lab()
        cls.addClassCleanup(lab.close)
        cls.browser = lab.own(Browser(lab.folder()))

    def setUp(self):
        self.web, self.nodes = self.origin(), self.room(0)
        self.ann, self.bob = self.nodes.add(Name="ann"), self.nodes.add(Name="bob")
        self.addCleanup(self.browser.load, "about:blank")
        self.browser.errors.clear()

    def show(self, path="/"):
        self.browser.load(self.ann.url(own_page(self.ann, path)))

    def type(self, field, words):
        self.browser.click(f"#controls form:not([action='/load']) [name={field}]")
        self.browser.call("Input.insertText", text=words)

    def press(self, button):
        self.browser.follow(f"[type=submit][value='{button}']")

    def wait_for_repaint(self):
        self.browser.evaluate("performance.clearResourceTimings()")
        self.browser.wait_for("performance.getEntriesByType('resource').length")

    def test_it_follows_a_lesson_without_being_reloaded(self):
        film = self.web.add("/film", size=4 * MIB)
        gate = film.hold(MIB)
        self.show()
        self.assertIn("Nothing has been downloaded yet", self.browser.text)
        self.type("url", "half typed")
        responses = line_up([self.bob, self.ann], film.url, MIB)
        self.browser.wait_for_text(f"{film.url} bob 1.0 MB 4.0 MB 25%")
        self.assertEqual(self.browser.evaluate("document.querySelector('progress').position"), 0.25)
        gate.open()
        for response in responses:
            self.assertServed(response, film)
        self.browser.wait_for_text("4.0 MB saved on this room's Internet line")
        self.browser.wait_for_text("50% of the 8.0 MB")
        self.assertIn("Busiest minute", self.browser.text)
        self.bob.stop()
        self.browser.wait_for_text(f"bob {self.bob.address} off ")
        self.assertIn("1 of 2 machines on", self.browser.text)
        self.assertEqual(self.browser.evaluate("document.activeElement.value"), "half typed")
        self.assertEqual(self.browser.errors, [])

    def test_it_says_that_the_node_has_stopped_and_carries_on_when_it_is_back(self):
        self.show()
        self.ann.stop()
        self.browser.wait_for_text("The node has stopped")
        self.ann.start()
        self.browser.wait_for_text("p2pcache open")
        self.assertEqual(self.browser.evaluate("document.forms.length"), 0)

    def test_it_calls_no_machine_on_while_its_node_is_frozen(self):
        self.show()
        self.ann.freeze()
        self.browser.wait_for_text("does not answer")
        self.assertNotIn("machines on", self.browser.text)
        self.ann.thaw()
        self.browser.wait_for_text("2 machines on")

    def test_a_repaint_leaves_the_focus_the_pointer_and_a_click_alone(self):
        Course(self.web).pin(self.ann, "Fractions")
        self.show()
        button = "#switch [type=submit]"
        self.browser.evaluate(f"(window.held = document.querySelector('{button}')).focus()")
        place = self.browser.middle_of(button)
        self.browser.mouse(place, "Moved")
        self.bob.stop()  # which puts more lines above it
        self.browser.wait_for_text("1 of 2 machines on")
        self.assertTrue(self.browser.evaluate("document.activeElement === held"))
        self.assertAlmostEqual(self.browser.middle_of(button)[1], place[1], delta=2)
        self.browser.mouse(place, "Pressed")
        self.wait_for_repaint()
        with self.browser.loading():
            self.browser.mouse(place, "Released")
        self.assertEqual(self.ann.get(self.web.url("/other")).status, 504)

    def test_the_switch_takes_the_room_offline_and_back(self):
        file = self.web.add("/file", cache_control="no-store")
        self.show()
        for status in 504, 200:
            self.browser.follow("#switch [type=submit]")
            wait_until(lambda: self.bob.get(file.url).status == status, f"the answer {status}")

    def test_a_lesson_is_loaded_from_the_first_screen_and_found_on_the_shelf(self):
        course = Course(self.web)
        self.show()
        for field, words in ("url", course.url), ("title", "Fractions"):
            self.browser.click(f"#lessons [name={field}]")
            self.browser.call("Input.insertText", text=words)
        self.assertLess(self.browser.middle_of("[value=Load]")[1], 650)
        self.press("Load")
        self.browser.wait_for_text("1 lesson ready")
        self.browser.load(self.bob.url("/shelf/"))
        self.assertIn("Fractions", self.browser.text)
        self.browser.follow("a[href='/']")
        self.assertIn("2 machines on", self.browser.text)

    def test_a_double_click_on_remove_removes_nothing_until_the_answer(self):
        one, other = courses = [Course(self.web, name) for name in ("one", "other")]
        for course in courses:
            course.pin(self.ann, course.url)
        self.show()
        place = self.browser.middle_of("a[href$='/one/&remove=1']")
        with self.browser.loading():
            self.browser.mouse(place, "Pressed", "Released")
        self.browser.mouse(place, "Pressed", "Released")
        self.assertIn(f"Remove {one.url} from every machine?", self.browser.text)
        wait_for_pins(self.ann, one.url, other.url)
        self.press("Remove")
        wait_for_pins(self.bob, other.url)

    def test_the_answers_and_the_buttons_are_in_view_on_a_laptop_and_on_a_phone(self):
        Course(self.web).pin(self.ann, "The causes of the industrial revolution " * 4)
        self.bob.stop()
        wait_for_peers(self.ann, [])
        self.addCleanup(self.browser.resize, 1100, 800)
        self.show()
        for width in 1366, 375:
            self.browser.resize(width, 650)
            self.assertEqual(self.browser.evaluate("""[
                ...[...document.querySelectorAll('.answer')].filter(
                    one => one.getBoundingClientRect().bottom > innerHeight),
                ...[...document.querySelectorAll('a, [type=submit]')].filter(
                    one => one.getBoundingClientRect().right > innerWidth)
                ].map(one => one.value || one.innerText)"""), [], width)
        self.assertIn("this machine", self.browser.dom)

    def test_selected_words_are_left_alone_until_they_are_let_go(self):
        self.show()
        self.browser.evaluate("getSelection().selectAllChildren(document.querySelector('td.name'))")
        self.bob.stop()
        wait_for_peers(self.ann, [])
        self.wait_for_repaint()
        self.assertEqual(self.browser.evaluate("`${getSelection()}`").strip(), "ann")
        self.browser.evaluate("getSelection().removeAllRanges()")
        self.browser.wait_for_text("1 of 2 machines on")

    def test_the_buttons_leave_and_join_the_room(self):
        self.show()
        self.press("Disconnect")
        self.assertIn("This machine has left the room", self.browser.text)
        wait_for_peers(self.bob, [])
        self.press("Connect")
        self.assertNotIn("disconnected", self.browser.text)
        wait_for_peers(self.bob, [self.ann])
        cat = self.node()
        self.type("address", cat.address)
        self.press("Connect")
        wait_for_peers(self.ann, [self.bob, cat])

    def test_the_buttons_purge_the_room_and_say_how_it_went(self):
        one, other = self.web.add("/one?a=1&b=%20+"), self.web.add("/other")
        for file in one, other:
            self.bob.get(file.url)
        wait_until_idle([self.bob])
        self.show()
        self.type("url", "ftp://site.invalid/")
        self.press("Purge")
        self.assertIn('"ftp://site.invalid/" is not a URL', self.browser.text)
        self.type("url", one.url)
        self.press("Purge")
        self.assertIn(f"Purged {one.url} on this machine", self.browser.text)
        self.assertNotIn("/one", self.ann.get("/").text)
        wait_until(lambda: self.bob.get(one.url, ONLY_IF_CACHED).status == 504, "the purge")
        self.browser.click("[value='Purge everything']")  # without "I am sure"
        self.assertServed(self.bob.get(other.url), other, "local")
        self.browser.click("[name=all]")
        self.press("Purge everything")
        wait_until(lambda: self.bob.get(other.url, ONLY_IF_CACHED).status == 504, "the purge")

    def test_the_details_are_one_click_away(self):
        file = self.web.add("/file", cache_control=None)
        self.bob.get(file.url)
        self.assertServed(self.ann.get(file.url), file, "peer")
        self.show()
        self.browser.follow("a[href^='/details']")
        for words in "Request history", "Freshness list", "SEARCH_REQUEST", "Name ann":
            self.assertIn(words, self.browser.text)
        self.assertRegex(self.browser.text, rf"{file.url} (bob|this machine) bob \d+ ms")
        self.ann.get(self.web.add("/later").url)
        self.browser.wait_for_text("/later")
        self.assertEqual(self.browser.errors, [])

    def test_names_and_urls_stay_text_when_loaded_and_when_updated(self):
        name, path = "<img src=x onerror=alert(1)>", "/</td><!--live--><img/src=x>&lt;"
        file = self.web.add("*", size=2 * MIB)
        file.hold(MIB)
        self.addCleanup(file.release)
        self.show()
        line_up([self.nodes.add(Name=name), self.ann], self.web.url(path), MIB)
        self.browser.wait_for_text(f"{path} {name}")
        self.assertEqual(self.browser.evaluate("document.images.length"), 0)
        self.type("url", name)
        self.press("Purge")
        self.assertIn(f'"{name}" is not a URL', self.browser.text)
        for page in "/", "/details":
            self.show(page)
            self.assertIn(path, self.browser.text)
            self.assertEqual(self.browser.evaluate("document.images.length"), 0)
        self.assertEqual(self.browser.errors, [])

    def test_without_scripts_it_says_the_same_and_its_buttons_work(self):
        file = self.web.add("/file", size=MIB)
        for node in self.nodes:
            self.assertServed(node.get(file.url), file)
            wait_until_idle([node])
        wait_until(lambda: report(self.ann, "stats")["room"]["requests"] == 2, "both to be counted")
        self.browser.call("Emulation.setScriptExecutionDisabled", value=True)
        self.addCleanup(self.browser.call, "Emulation.setScriptExecutionDisabled", value=False)
        self.show()
        for words in "1.0 MB saved", "Other machines 1.0 MB 1 request", "2 machines on":
            self.assertIn(words, self.browser.text)
        self.assertTrue(self.browser.evaluate("!!document.querySelector('[http-equiv=refresh]')"))
        self.press("Disconnect")
        self.assertIn("This machine is disconnected", self.browser.text)

    def test_a_form_on_another_site_changes_nothing_even_with_the_token(self):
        token = own_page(self.ann).partition("=")[2]
        site = self.web.add("/", f"""<form method=post action={self.ann.url("/disconnect")}>
            <input name=token value={token}><input type=submit value=Go></form>""",
                            headers={"Content-Type": "text/html"})
        self.browser.load(site.url)
        self.press("Go")
        self.assertIn("for this machine only", self.browser.text)
        self.assertTrue(report(self.ann, "stats")["connected"])


class Names(harness.TestCase):
    def test_machines_are_listed_as_people_count_and_the_columns_fit(self):
        names, room = ["lab-9", "lab-10", "library-by-the-window"], self.room(1)
        for name in reversed(names):
            room.add(Name=name)
        lines = room[0].cli("peers").stdout.splitlines()[1:4]
        self.assertEqual([line.split()[0] for line in lines], names)
        self.assertEqual(len({line.index("online") for line in lines}), 1)

    def test_a_source_whose_name_is_not_its_own_is_shown_by_address(self):
        file = self.origin().add("/file")
        ann, bob = self.room(2, Name="clone")
        bob.get(file.url)
        self.assertServed(ann.get(file.url), file, "peer")
        self.assertIn(bob.address, ann.get(own_page(ann, "/searches.txt")).text)
