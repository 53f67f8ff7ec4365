"""A refusal of one request says nothing about the object: it is passed on, and the copies stay."""

import contextlib
import itertools

import harness
from harness import CutShort
from harness.line import KIB, MIB, ONLY_IF_CACHED, byte_range, wait_until_idle
from harness.refusals import (DENIALS, DENIALS_WITH_A_LIFETIME, PAGE, PORTAL_PAGES,
                              PORTAL_REDIRECTS, TROUBLES, refusing)

RELOAD = {"Cache-Control": "no-cache"}


class InARoom(harness.TestCase):
    """Ann and Bob hold copies. Cat holds none, except as the second machine of a pin."""

    def setUp(self):
        self.web, self.numbers = self.origin(), itertools.count()
        self.ann, self.bob, self.cat = self.nodes = self.room(3, Sharing="directory")

    def publish(self, **options):
        return self.web.add(f"/{next(self.numbers)}", **options)

    def spread(self, pinned=False, **options):
        file = self.publish(**options)
        if pinned:
            self.ann.cli("fetch", "--pin", file.url)
        for node in self.ann, self.bob:
            self.assertServed(node.get(file.url), file)
        return file

    def pins(self):
        return {pin for node in self.nodes for pin in node.cache.glob("*/*.pin")}


class Reloads(InARoom):
    def check_kept(self, answers, pinned=False):
        for status, headers in answers:
            with self.subTest(status=status, headers=headers):
                file = self.spread(pinned)
                pins = self.pins()
                for node, method in itertools.product((self.cat, self.ann), ("HEAD", "GET")):
                    with refusing(self.web, file, status, headers):
                        response = node.request(method, file.url, RELOAD)
                    self.assertEqual(response.status, status, response)
                    self.assertEqual(response.body, PAGE if method == "GET" else b"")
                    for holder in self.ann, self.bob:
                        self.assertServed(holder.get(file.url, ONLY_IF_CACHED), file, "local")
                self.assertServed(self.cat.get(file.url), file)
                self.assertEqual(len(file.requests), 1)
                self.assertLessEqual(pins, self.pins())

    def test_a_denial_leaves_the_copies(self):
        self.check_kept(DENIALS)

    def test_a_denial_with_a_lifetime_does_not_take_their_place(self):
        self.check_kept(DENIALS_WITH_A_LIFETIME)

    def test_a_server_in_trouble_leaves_the_copies(self):
        self.check_kept(TROUBLES)

    def test_a_portals_redirect_leaves_the_copies(self):
        self.check_kept(PORTAL_REDIRECTS)

    def test_a_portals_page_leaves_the_copies(self):
        self.check_kept(PORTAL_PAGES)

    @harness.only_on(*harness.NATIVE, "asan")
    def test_no_refusal_ends_a_pin(self):
        self.check_kept(DENIALS + DENIALS_WITH_A_LIFETIME + TROUBLES + PORTAL_REDIRECTS,
                        pinned=True)

    def test_a_portals_page_does_not_end_a_pin(self):
        self.check_kept(PORTAL_PAGES, pinned=True)

    def test_a_stale_copy_outlasts_a_refused_validation(self):
        for status, headers in DENIALS + TROUBLES + PORTAL_REDIRECTS:
            with self.subTest(status=status):
                file = self.spread(cache_control="max-age=60", headers={"Age": 70})
                with refusing(self.web, file, status, headers):
                    for node in self.ann, self.bob:
                        node.get(file.url)
                for node in self.ann, self.bob:
                    self.assertServed(node.get(file.url), file, "local")
                self.assertEqual(file.bytes_sent, len(file.body))

    def check_dropped(self, method):
        for status, pinned in itertools.product((404, 410), (False, True)):
            with self.subTest(status=status, pinned=pinned):
                file = self.spread(pinned)
                before = self.pins()
                with refusing(self.web, file, status):
                    self.assertEqual(self.ann.request(method, file.url, RELOAD).status, status)
                    for node in self.nodes:
                        self.assertEqual(node.get(file.url).status, status)
                self.assertLessEqual(before, self.pins(), "a set keeps what the origin has lost")

    def test_what_is_gone_is_dropped_in_the_whole_room(self):
        self.check_dropped("GET")

    def test_also_when_a_head_request_finds_it_gone(self):
        self.check_dropped("HEAD")


class Gaps(InARoom):
    START, REST = range(256 * KIB), range(512 * KIB, MIB)

    def spread_the_start(self):
        file = self.publish(size=MIB)
        for node in self.ann, self.bob:
            self.assertServed(node.get(file.url, byte_range(self.START)), file, span=self.START)
        return file

    def check_kept(self, answers):
        """The client gets the refusal, or is cut off if its answer has begun."""
        for (status, headers), asked in itertools.product(answers, (None, byte_range(self.REST))):
            with self.subTest(status=status, headers=headers, asked=asked):
                file = self.spread_the_start()
                with refusing(self.web, file, status, headers):
                    with contextlib.suppress(CutShort):
                        response = self.ann.get(file.url, asked)
                        self.assertIn(response.status, (status, 502, 504))
                        if response.status == 200:
                            self.assertEqual(response.body, PAGE)
                    wait_until_idle(self.nodes)
                for node in self.ann, self.bob:
                    response = node.get(file.url, {**ONLY_IF_CACHED, **byte_range(self.START)})
                    self.assertServed(response, file, "local", self.START)
                self.assertServed(self.ann.get(file.url), file)
                self.assertEqual(file.bytes_sent, MIB)

    def test_a_denial_leaves_the_parts(self):
        self.check_kept(DENIALS + DENIALS_WITH_A_LIFETIME)

    def test_a_server_in_trouble_leaves_the_parts(self):
        self.check_kept(TROUBLES)

    def test_a_portals_redirect_leaves_the_parts(self):
        self.check_kept(PORTAL_REDIRECTS)

    def test_a_portals_page_leaves_the_parts(self):
        self.check_kept(PORTAL_PAGES)

    def test_the_parts_of_what_is_gone_are_dropped_in_the_whole_room(self):
        for status in 404, 410:
            file = self.spread_the_start()
            with refusing(self.web, file, status):
                with contextlib.suppress(CutShort):
                    self.ann.get(file.url, byte_range(self.REST))
                wait_until_idle(self.nodes)
                for node in self.nodes:
                    self.assertEqual(node.get(file.url, byte_range(self.START)).status, status)
