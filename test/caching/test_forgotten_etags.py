"""An origin that does not know its own ETag again, and answers a revalidation with the whole file.

Apache does so once it has added -gzip to an ETag. If the 200 has the strong ETag of the room's
copy, that is as good as a 304.
"""

import harness
from harness.copies import SIZE, Download, FourTestCase

GZIP = {"Accept-Encoding": "gzip"}
COMPRESSED = {"Content-Encoding": "gzip", "Vary": "Accept-Encoding"}


class Forgetful(Download):
    def _select(self, request, headers, size):
        return 200, range(size)


class ForgetfulTestCase(FourTestCase):
    def forgetful(self, **options):
        """The node does not look into a body, so any bytes will do for the compressed ones."""
        path = self.path("index.html")
        usual = {"etag": '"2dc6c0-5f3-gzip"', "headers": COMPRESSED, "ranges": False}
        return self.web.route(path, Forgetful(self.web, path, **{**usual, **options}))


class TheSameStrongETag(ForgetfulTestCase):
    def test_is_about_one_copy(self):
        def story(each, **options):
            file = self.forgetful(**options)
            for response in each(lambda node: node.get(file.url, GZIP), self.nodes):
                self.assertServed(response, file)
            self.assertCopies([file], 1.2)

        for directives in None, "no-cache", "max-age=0":
            self.both_ways(story, cache_control=directives)

    def test_proves_the_copy_before_the_body_has_come(self):
        for framing in "length", "chunked":
            file = self.forgetful(size=300_000, framing=framing)
            self.assertServed(self.ann.get(file.url, GZIP), file, "origin")
            file.hold(at=10_000)
            for node, source in (self.ann, "local"), (self.bob, "peer"):
                with node.client(timeout_s=8) as client:  # less than a stall takes to show
                    self.assertServed(client.get(file.url, GZIP), file, source)

    def test_gives_the_copy_its_new_lifetime(self):
        file = self.forgetful(size=300_000)
        self.ann.get(file.url, GZIP)
        file.cache_control = "max-age=3600"
        for _ in range(3):
            self.assertServed(self.ann.get(file.url, GZIP), file)
        self.assertEqual(len(file.requests), 2)

    def test_leaves_no_rest_of_its_body_for_the_next_answer(self):
        other = self.web.add("/other", cache_control="no-store")
        for size in 10, 5000, SIZE // 10:
            file = self.forgetful(size=size)
            for _ in range(3):
                self.assertServed(self.ann.get(file.url, GZIP), file)
                self.assertServed(self.ann.get(other.url), other)


class NoProof(ForgetfulTestCase):
    def check_new_body_is_served(self, change, **options):
        for framing in "length", "chunked":
            for first in self.ann, self.bob:
                file = self.forgetful(size=100_000, framing=framing, **options)
                self.ann.get(file.url, GZIP)
                file.change()
                change(file)
                for node in first, self.ann, self.bob:
                    self.assertServed(node.get(file.url, GZIP), file)

    def test_a_weak_etag(self):
        self.check_new_body_is_served(lambda file: None, etag='W/"page"')

    def test_an_etag_that_has_become_weak_or_strong(self):
        for before, after in ('"page"', 'W/"page"'), ('W/"page"', '"page"'):
            self.check_new_body_is_served(lambda file: setattr(file, "etag", after), etag=before)

    def test_another_etag(self):
        self.check_new_body_is_served(lambda file: setattr(file, "etag", '"2dc6c0-5f4-gzip"'))

    def test_no_etag_but_the_same_date(self):
        self.check_new_body_is_served(lambda file: None, etag=None)

    def test_the_same_etag_on_another_coding(self):
        plain = {"Vary": "Accept-Encoding"}
        self.check_new_body_is_served(lambda file: setattr(file, "headers", plain))

    def test_the_same_etag_on_another_length(self):
        file = self.forgetful(size=100_000)
        self.ann.get(file.url, GZIP)
        file.change(harness.Seeded(100_001))
        for node in self.bob, self.ann:
            self.assertServed(node.get(file.url, GZIP), file)
