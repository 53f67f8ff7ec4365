"""One node for a class of tests that each pin a small site, and look at what came of it."""

import html
import logging
import urllib.parse

from .lab import Lab
from .lessons import LessonTestCase, SecondLoopback, address, pins, publish, visit
from .tls import authority
from .watching import Page, own_page


class TeacherTestCase(LessonTestCase):
    """Each test has two new hosts, `web` and `cdn`. Its sets are removed when it ends."""

    MACHINES = 1

    @classmethod
    def setUpClass(cls):
        cls.lab = Lab()
        cls.addClassCleanup(cls.lab.close)
        cls.nodes = cls.lab.room(cls.MACHINES, CAFile=authority().file)
        cls.ann = cls.nodes[0]

    def own(self, thing):
        """An origin keeps its port until the class ends, since the room remembers its URLs."""
        return self.lab.own(thing)

    def setUp(self):
        self.web, self.cdn = self.origin(), self.origin(SecondLoopback())
        self.addCleanup(lambda: logging.info("---- the hosts were asked %s and %s",
                                             self.web.requests, self.cdn.requests))

    def page(self, text, path="/", **options):
        return publish(self.web, path, text, **options)

    def pin(self, *options, depth=0, path="/", check=True):
        """Pins a page of `web` as the lesson at `url`, and returns what the command printed."""
        self.url = self.web.url(path)
        self.addCleanup(self.ann.cli, "pins", "--remove", self.url, check=False)
        done = self.ann.cli("fetch", "--title", self.url, "--depth", depth, *options, self.url,
                            check=check)
        return done.stdout + done.stderr

    @property
    def row(self):
        return pins(self.ann)[self.url]

    def asked(self, web=None):
        """The targets that a host was asked for, but for the start page and the usual two."""
        web = web or self.web
        return sorted({request.target for request in web.requests
                       if web.url(request.target) != self.url} - {"/robots.txt", "/favicon.ico"})

    def local(self, url):
        return address(self.ann, url)

    def served(self, url):
        """The text at a lesson's address."""
        answer = visit(self.ann, url)
        self.assertEqual(answer.status, 200, url)
        return answer.text

    def set_page(self, node=None):
        """The lesson's own page, as the teacher opens it."""
        node = node or self.ann
        answer = node.get(own_page(node, "/set") + "&url=" + urllib.parse.quote(self.url, ""))
        self.assertEqual(answer.status, 200)
        return Page(answer.text)

    def assertLeadsOut(self, url, node=None):
        """At the lesson's address for this URL is a page that gives the URL. Returns that page."""
        answer = visit(node or self.ann, url, {"Accept": "text/html"})
        self.assertEqual(answer.status, 404, url)
        self.assertIn(url, html.unescape(answer.text))
        return Page(answer.text)
