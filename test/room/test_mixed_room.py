"""A lab is upgraded machine by machine: this build and any release are one room."""

import shutil

import harness
from harness import UNDER_TEST, Program, wait_until
from harness.line import KIB, MIB, ONLY_IF_CACHED, byte_range, line_up, wait_until_idle

BUILDS = (*harness.NATIVE, "asan", "tsan")


def pins(node):
    return len(list(node.cache.glob("*/*.pin")))


class MixedRoom(harness.TestCase):
    RELEASE = "f52396a"

    def setUp(self):
        released = Program.released(self.RELEASE)
        self.web, self.nodes = self.origin(), self.room(1)
        self.new, self.old = self.nodes[0], self.nodes.add(program=released)

    def both_ways(self):
        """Yields a folder of the origin and the two nodes, in either order."""
        yield "/from-old", self.old, self.new
        yield "/from-new", self.new, self.old

    def test_small_and_large_objects_are_shared(self):
        for folder, first, second in self.both_ways():
            for size in 0, 1, 70_000, 5 * MIB:
                for framing in "length", "chunked":
                    file = self.web.add(f"{folder}/{size}-{framing}", size=size, framing=framing)
                    self.assertServed(first.get(file.url), file, "origin")
                    self.assertServed(second.get(file.url), file, "peer" if size else None)
                    self.assertEqual(len(file.requests), 1, file.url)

    def test_ranges_are_shared_and_joined(self):
        for folder, first, second in self.both_ways():
            file = self.web.add(folder, size=3 * MIB)
            first.get(file.url, byte_range(range(MIB, 2 * MIB)))
            span = range(MIB + 7, MIB + 200_000)
            self.assertServed(second.get(file.url, byte_range(span)), file, "peer", span)
            for node in second, first:
                self.assertServed(node.get(file.url), file)
            self.assertEqual(file.bytes_sent, 3 * MIB)

    def test_one_follows_the_other_in_mid_download(self):
        for folder, first, second in self.both_ways():
            for framing in "length", "chunked":
                file = self.web.add(f"{folder}/{framing}", size=MIB, framing=framing)
                gate = file.hold(at=300_001)
                responses = line_up([first, second], file.url, 300_001)
                gate.open()
                for response in responses:
                    self.assertServed(response, file)
                self.assertEqual(len(file.requests), 1, file.url)

    def test_one_may_be_the_others_parent(self):
        for folder, child, parent in self.both_ways():
            file = self.web.add(folder)
            child.cli("set", "ParentProxy", parent.url())
            with child.client(timeout_s=8) as client:  # less than it would wait in line
                self.assertServed(client.get(file.url), file)
            child.cli("set", "ParentProxy", "")

    def test_a_loop_of_the_two_is_one_quick_error(self):
        for _, child, parent in self.both_ways():
            child.cli("set", "ParentProxy", parent.url())
        for folder, first, _ in self.both_ways():
            with first.client(timeout_s=8) as client:
                self.assertEqual(client.get(self.web.url(folder)).status, 508)

    def test_a_purge_reaches_the_other(self):
        for folder, first, second in self.both_ways():
            purged, kept = self.web.add(f"{folder}/purged"), self.web.add(f"{folder}/kept")
            for file in purged, kept:
                second.get(file.url)
            self.assertIn("on this machine and 1 other", first.cli("purge", purged.url).stdout)
            self.assertEqual(second.get(purged.url, ONLY_IF_CACHED).status, 504)
            self.assertServed(second.get(kept.url), kept, "local")
            first.cli("purge", "--all")
            self.assertEqual(second.get(kept.url, ONLY_IF_CACHED).status, 504)

    def test_a_purge_reaches_the_other_when_it_is_back(self):
        for folder, first, second in self.both_ways():
            file = self.web.add(folder)
            second.get(file.url)
            second.stop()
            file.change()
            first.cli("purge", file.url)
            second.start()
            self.nodes.wait_until_met()
            wait_until(lambda: second.get(file.url).body == file.body, "the purge to arrive")

    def test_what_the_release_pins_has_a_second_copy_on_this_build(self):
        file = self.web.add("/file", size=300 * KIB)
        self.assertIn("Pinned on two machines", self.old.cli("fetch", "--pin", file.url).stdout)
        self.assertGreater(pins(self.new), 0)
        self.old.stop()
        self.assertServed(self.new.get(file.url), file, "local")

    def test_a_release_is_given_no_copy_of_a_new_set(self):
        file = self.web.add("/file", size=300 * KIB)
        self.assertNotIn("two machines", self.new.cli("fetch", "--pin", file.url).stdout)
        self.assertRegex(self.new.cli("pins").stdout, "(?i)upgrade")
        self.assertEqual(pins(self.old), 0)


class MixedRoomWithTheFirstRelease(MixedRoom):
    RELEASE = "df9dd32"


class Upgrade(harness.TestCase):
    """A cache folder goes from a release to this build, and back if the upgrade is undone."""

    RELEASE = "f52396a"

    def check_opens_whole(self, writer, reader, **settings):
        web, old = self.origin(), self.node(program=writer, **settings)
        files = [web.add(f"/{size}-{framing}", size=size, framing=framing)
                 for size in (0, 900, 2 * MIB + 1) for framing in ("length", "chunked")]
        files.append(web.add("/no-validator", size=200_000, etag=None, modified=None))
        for file in files:
            old.get(file.url)
        pinned = web.add("/pinned", size=300 * KIB)
        old.cli("fetch", "--pin", pinned.url)
        if reader is UNDER_TEST:  # a release cannot open a newer set
            files.append(pinned)
        film, span = web.add("/film", size=3 * MIB), range(MIB, 2 * MIB)
        old.get(film.url, byte_range(span))
        page = web.add("/page", headers={"Vary": "Accept-Language"})
        bodies = {}
        for language in "de", "sw":
            page.change()
            bodies[language] = old.get(page.url, {"Accept-Language": language}).body
        wait_until_idle([old])
        old.stop()
        self.assertGreater(pins(old), 0)

        new, asked = self.node(start=False, program=reader, **settings), len(web.requests)
        shutil.copytree(old.cache, new.cache)
        new.start()
        for file in files:
            self.assertServed(new.get(file.url), file, "local")
        for language, body in bodies.items():
            self.assertServed(new.get(page.url, {"Accept-Language": language}), body, "local")
        self.assertServed(new.get(film.url, byte_range(span)), film, "local", span)
        self.assertEqual(len(web.requests), asked)
        self.assertGreater(pins(new), 0)
        self.assertServed(new.get(film.url), film)
        self.assertEqual(film.bytes_sent, 3 * MIB)

    def test_a_cache_folder_of_the_release_opens_whole(self):
        self.check_opens_whole(Program.released(self.RELEASE), UNDER_TEST)

    def test_so_does_an_encrypted_one(self):
        self.check_opens_whole(Program.released(self.RELEASE), UNDER_TEST, EncryptCache=True)

    def test_the_release_opens_one_of_this_build(self):
        self.check_opens_whole(UNDER_TEST, Program.released(self.RELEASE))


class UpgradeFromTheFirstRelease(Upgrade):
    RELEASE = "df9dd32"
