"""A site that has no end, or does not fit, stops with a clear message and evicts no lesson."""

import harness
from harness.lessons import Course, LessonTestCase, pins, publish, visit, wait_for_pin
from harness.line import KIB, MIB


class Limits(LessonTestCase):
    def start(self, **settings):
        self.web, self.nodes = self.origin(), self.room(2, **settings)
        self.ann, self.course = self.nodes[0], Course(self.web)
        self.course.pin(self.ann, "Maps")
        wait_for_pin(self.ann, self.course.url, machines=2)

    def pin_calendar(self, page_size, *options):
        """Each of its days leads to two more. Returns what the command printed."""
        self.web.route("/day", lambda request: request.reply(
            200, {"Content-Type": "text/html", "Cache-Control": "max-age=3600"},
            f"<a href={request.target}0></a><a href={request.target}1></a>".ljust(page_size)))
        done = self.ann.cli("fetch", "--pin", "--title", "Days", "--depth", 100, *options,
                            self.web.url("/day?d"), check=False)
        wait_for_pin(self.ann, self.web.url("/day?d"), complete=False)
        self.assertLess(len(done.stdout.splitlines()), 50, done.stdout[:2000])
        return done.stdout + done.stderr

    def assertUnharmed(self):
        wait_for_pin(self.ann, self.course.url, complete=True, machines=2)
        for node in self.nodes:
            node.cli("disconnect")
            self.assertHeld(node, self.course.files)
        other = self.web.add("/other")
        self.ann.get(other.url)
        self.assertServed(self.ann.get(other.url), other, "local")

    def test_an_endless_site_stops_at_the_limit_on_bytes(self):
        self.start()
        self.assertIn("--max-bytes", self.pin_calendar(10 * KIB, "--max-bytes", "100K"))
        self.assertLessEqual(pins(self.ann)[self.web.url("/day?d")]["bytes"], 100 * KIB)
        self.assertUnharmed()

    def test_an_endless_site_stops_when_pins_have_their_share_of_the_disk(self):
        self.start(CacheSize="2M")
        self.assertIn("CacheSize", self.pin_calendar(100 * KIB))
        self.assertLess(self.web.bytes_sent, 4 * MIB)
        self.assertUnharmed()

    def test_an_endless_site_stops_when_pins_have_their_share_of_the_objects(self):
        self.start(MaxObjects=100)
        self.assertIn("MaxObjects", self.pin_calendar(100))
        self.assertLess(len(self.web.requests), 200)
        self.assertUnharmed()

    def test_a_film_that_does_not_fit_is_named(self):
        self.start(CacheSize="2M")
        for name, framing in ("known", "length"), ("unknown", "chunked"):
            large = Course(self.web, name, film_size=5 * MIB, framing=framing)
            self.assertRegex(large.pin(self.ann, name, check=False),
                             f"{large.film.url}\n.*CacheSize")
            wait_for_pin(self.ann, large.url, complete=False)
        self.assertUnharmed()


class LongList(LessonTestCase):
    BUILDS = harness.NATIVE

    def test_a_list_of_more_than_4_mb_is_kept_copied_and_carried_whole(self):
        web, (ann, bob), stick = self.origin(), self.room(2), self.folder()
        web.route("*", lambda request: request.reply(200, {}, f"sheet {request.path[-1]}"))
        folder = f"/{'long' * 220}/"
        urls = [web.url(f"{folder}{number}") for number in range(5000)]
        pictures = "".join(f"<img src={number}>" for number in range(5000))
        start = publish(web, "/", f"<base href={folder}>{pictures}").url
        web.add("/favicon.ico", status=404)
        ann.cli("fetch", "--pin", "--depth", 0, start)
        wait_for_pin(bob, start, objects=5001, complete=True, machines=2)
        web.stop()
        ann.stop()
        bob.cli("export", stick)
        school = self.node(Key="the passphrase of the school")
        school.cli("import", stick)
        wait_for_pin(school, start, objects=5001, complete=True)
        for node in bob, school:
            for url in *urls[::53], urls[-1]:
                self.assertServed(visit(node, url), f"sheet {url[-1]}".encode())
