"""A teacher loads, follows, cancels, refreshes and removes lessons on the status page."""

from pathlib import Path

import harness
from harness import wait_until
from harness.browser import Browser
from harness.lessons import (Course, LessonTestCase, pins, press, publish, wait_for_pin,
                             wait_for_pins)
from harness.line import MIB
from harness.tls import authority, children
from harness.watching import own_page

BUILDS = harness.NATIVE


class LessonPage(LessonTestCase):
    @classmethod
    def setUpClass(cls):
        lab = harness.Lab()
        cls.addClassCleanup(lab.close)
        cls.browser = lab.own(Browser(lab.folder()))

    def setUp(self):
        self.web = self.tls_origins()[0]
        self.ann, self.bob = self.room(2, CAFile=authority().file)
        self.addCleanup(self.browser.load, "about:blank")
        self.browser.errors.clear()
        self.browser.load(self.ann.url(own_page(self.ann)))

    def load(self, url, title):
        for field, words in ("url", url), ("title", title):
            self.browser.click(f"[action='/load'] [name={field}]")
            self.browser.call("Input.insertText", text=words)
        self.browser.evaluate("document.querySelector('[name=depth]').value = 1")
        self.press("load")

    def press(self, action):
        button = f"form[action='/{action}'] [type=submit]"
        self.browser.wait_for(f'document.querySelector("{button}")')
        self.browser.follow(button)

    def test_a_lesson_is_loaded_with_progress_and_its_failures_are_explained(self):
        course = Course(self.web, film_size=4 * MIB, more="<img src=lost.png><img src=own.png>")
        self.web.add("/course/own.png", status=403)
        gate = course.film.hold(2 * MIB)
        self.load(course.url, "Volcanoes")
        self.browser.wait_for_text("2.0 MB")
        self.browser.wait_for("document.querySelector(\"form[action='/cancel']\")")
        self.browser.keep_picture("status-loading")
        gate.open()
        wait_for_pin(self.bob, course.url, title="Volcanoes", objects=5, machines=2)
        self.browser.wait_for("!document.querySelector(\"form[action='/cancel']\")")
        self.assertRegex(self.browser.text, r"/course/lost\.png.{,40}404")
        self.assertRegex(self.browser.text, r"/course/own\.png.{,60}403")
        self.browser.keep_picture("status-loaded")
        self.assertEqual(self.browser.errors, [])

    def test_cancel_ends_the_download_and_the_next_load_works(self):
        course = Course(self.web, film_size=500 * MIB)
        course.film.rate = MIB
        self.load(course.url, "Too long")
        wait_until(lambda: course.film.bytes_sent, "the film to start")
        self.press("cancel")
        wait_until(lambda: all(request.done for request in course.film.requests), "a hang-up")
        self.browser.wait_for("/cancel+ed/i.test(document.body.innerText)")
        self.assertFalse(pins(self.ann).get(course.url, {}).get("complete"))
        other = Course(self.web, "other")
        self.load(other.url, "Short")
        wait_for_pin(self.ann, other.url, complete=True)

    def test_the_buttons_refresh_and_remove_a_set_whose_words_stay_text(self):
        title = "<img src=x onerror=alert(1)> \"'&amp;"
        course = Course(self.web, "a'&lt;b")
        self.load(course.url, title)
        wait_for_pin(self.bob, course.url, title=title, machines=2)
        course.film.change(size=2 * MIB)
        self.press("refresh")
        wait_for_pin(self.bob, course.url, title=title, bytes=course.bytes, machines=2)
        for page in self.bob.url("/shelf"), self.ann.url(own_page(self.ann)):
            self.browser.load(page)
            self.assertIn(title, self.browser.text)
            self.assertEqual(self.browser.evaluate("document.images.length"), 0)
        self.browser.follow("a[href*='remove=']")
        self.assertIn(f"Remove {title} from every machine?", self.browser.text)
        self.press("remove")
        wait_for_pins(self.bob)
        self.assertEqual(self.browser.errors, [])

    def test_a_walk_through_adds_what_the_teacher_clicks_on(self):
        course = Course(self.web, more="""<button onclick="fetch(['q', 1, '.js', 'on'].join(''))
            .then(answer => answer.text()).then(text => document.body.append(text))">Go</button>""")
        question = publish(self.web, "/course/q1.json", "What is lava?")
        course.pin(self.ann, "Quiz")
        self.browser.load(self.ann.url(own_page(self.ann)))
        self.press("walk")
        self.browser.load(self.browser.evaluate("document.querySelector('#walk a').href"))
        self.browser.click("button")
        self.browser.wait_for_text("What is lava?")
        self.browser.load(self.ann.url(own_page(self.ann)))
        self.assertIn(question.url, self.browser.text)
        self.browser.keep_picture("status-walk")
        self.press("walk-save")
        wait_for_pin(self.bob, course.url, objects=6, machines=2, complete=True)
        self.assertHeld(self.bob, [question])
        self.assertEqual(self.browser.errors, [])

    def test_a_site_that_cannot_be_reached_is_explained(self):
        self.web.stop()
        self.load(self.web.url(), "Gone")
        self.browser.wait_for_text("refused")
        self.assertEqual(pins(self.ann), {})


class Stopping(LessonTestCase):
    def test_a_node_that_stops_during_a_load_leaves_nothing_running(self):
        course, node = Course(self.origin()), self.node()
        gate = course.film.hold(1000)
        press(node, "/load", url=course.url, title="Maps", depth=1)
        gate.wait_for_arrival()
        helpers = children(node)
        node.stop()
        wait_until(lambda: not any(map(is_running, helpers)), "its children to end")
        gate.open()
        self.assertFalse(pins(node.start()).get(course.url, {}).get("complete"))
        press(node, "/load", url=course.url, title="Maps", depth=1)
        wait_for_pin(node, course.url, objects=5, complete=True)


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False
