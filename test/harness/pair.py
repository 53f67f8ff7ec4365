"""Two nodes for a whole class of tests that each need only a few requests."""

import logging

from .lab import Lab, TestCase


class PairTestCase(TestCase):
    """`ann` and `bob` are one room. Each test has a new origin, `web`, and so URLs of its own."""

    SETTINGS = {}

    @classmethod
    def setUpClass(cls):
        cls.lab = Lab()
        cls.addClassCleanup(cls.lab.close)
        cls.ann, cls.bob = cls.lab.room(2, **cls.SETTINGS)

    def setUp(self):
        self.web = self.origin()
        self.addCleanup(lambda: logging.info("---- the origin was asked %s", self.web.requests))

    def origin(self, *args, **options):
        """It keeps its port until the class ends, since the room remembers its URLs."""
        return self.lab.origin(*args, **options)

    def add_stale(self, path, directives="", **options):
        """Publishes something that is ten seconds past its lifetime when it arrives."""
        return self.web.add(path, cache_control=f"max-age=60, {directives}".strip(", "),
                            headers={"Age": 70}, **options)

    def assertStatuses(self, resource, *statuses):
        """The origin has given just these answers for it."""
        self.assertEqual([request.status for request in resource.requests], list(statuses))

    def assertPage(self, response, status, cause):
        """The response is the node's own error page, and it matches the pattern `cause`."""
        self.assertEqual(response.status, status, response)
        self.assertRegex(response.text, cause)
        self.assertIn("p2pcache", response.text)
