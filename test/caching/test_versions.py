"""Another strong ETag is another version, whatever the date and length, and whatever came before.

The host is one whose builds are reproducible: every file has the same date, and its hash as ETag.
"""

import itertools

import harness
from harness import CutShort
from harness.copies import FourTestCase
from harness.hashed import HashedFile
from harness.line import byte_range

SIZE = 300_000
FIRST_THIRD, LAST_THIRD = range(SIZE // 3), range(2 * SIZE // 3, SIZE)
NEVER_FRESH = None, "no-cache", "max-age=0"


class AfterARollback(FourTestCase):
    def setUp(self):
        """Each machine sees a file of the host go back to an earlier version."""
        super().setUp()
        for node in self.nodes:
            flag = self.hashed("flag")
            for body in "v=1", "v=2", "v=1":
                flag.change(body)
                node.get(flag.url)

    def hashed(self, name, body=None, **options):
        return HashedFile(self.web, self.path(name), body, **options)

    def check_versions(self, each, bodies, name="data.bin", **options):
        file = self.hashed(name, **options)
        for body in bodies:
            file.change(body)
            for response in each(lambda node: node.get(file.url), self.nodes):
                self.assertServed(response, file)


class AnotherVersion(AfterARollback):
    def test_a_file_that_goes_back_and_forth(self):
        self.both_ways(self.check_versions, ["v=1", "v=2", "v=1", "v=2", "v=3", "v=1"])

    def test_another_file_of_that_host_that_changes(self):
        for directives in NEVER_FRESH:
            self.both_ways(self.check_versions, ["price=10", "price=20"], cache_control=directives)

    def test_a_large_one(self):
        self.both_ways(self.check_versions, [harness.Seeded(SIZE, n) for n in (1, 2, 1, 3)])

    def test_when_each_machine_sees_only_one_step_of_it(self):
        file = HashedFile(self.origin(), "/flag")
        for node, body in zip(itertools.cycle(self.nodes), ["v=1", "v=2"] * 4):
            file.change(body)
            self.assertServed(node.get(file.url), file)

    def test_a_head_request_gets_the_new_etag(self):
        file = self.hashed("price", "price=10")
        self.ann.get(file.url)
        file.change("price=20")
        self.assertEqual(self.ann.request("HEAD", file.url).headers["ETag"], file.etag)
        self.assertServed(self.ann.get(file.url), file)

    def test_a_client_that_has_the_old_one_is_not_told_that_it_is_current(self):
        file = self.hashed("price", "price=10")
        old = self.ann.get(file.url).headers["ETag"]
        file.change("price=20")
        for node in self.ann, self.bob:
            self.assertServed(node.get(file.url, {"If-None-Match": old}), file)

    def test_parts_of_two_are_not_joined(self):
        for name in "data.bin", "tool_1_all.deb":
            file = self.hashed(name, size=SIZE)
            self.ann.get(file.url, byte_range(FIRST_THIRD))
            file.change()
            self.assertServed(self.ann.get(file.url, byte_range(LAST_THIRD)), file, span=LAST_THIRD)
            for node in self.ann, self.bob:
                self.assertServed(node.get(file.url), file)

    def test_a_fresh_part_of_the_old_one_does_not_make_a_request_fail(self):
        for node, part in itertools.product([self.ann, self.bob], [FIRST_THIRD, LAST_THIRD]):
            with self.subTest(holder=node is self.ann, part=part):
                file = self.hashed("data.bin", size=SIZE, cache_control="max-age=3600")
                self.ann.get(file.url, byte_range(part))
                file.change()
                self.assertServed(node.get(file.url), file)

    def test_a_download_that_is_cut_does_not_go_on_with_the_new_bytes(self):
        for directives, readers in itertools.product([None, "max-age=3600", "no-store"], [1, 3]):
            with self.subTest(directives, readers=readers):
                file = self.hashed("data.bin", size=SIZE, cache_control=directives)
                old, gate = file.body, file.hold(at=SIZE // 2)
                responses = [node.open(file.url) for node in self.nodes[:readers]]
                for response in responses:
                    response.wait_for(SIZE // 2)
                requests = readers if directives == "no-store" else 1
                harness.wait_until(lambda: gate.arrivals >= requests, "the origin to be held")
                file.change()
                file.cut(at=SIZE // 2 + 1, times=gate.arrivals)
                gate.open()
                for response in responses:
                    with self.assertRaises(CutShort):
                        self.assertServed(response, old)
                self.assertServed(self.dan.get(file.url), file)

    def test_servers_behind_one_name_that_differ_in_their_etags_each_serve_their_own(self):
        path, servers = self.versions("data.bin", size=20_000)
        for server in servers * 2:
            self.web.route(path, server)
            for node in self.nodes:
                self.assertServed(node.get(server.url), server)


class TheSameVersion(AfterARollback):
    def test_a_file_that_has_not_changed_is_one_copy(self):
        def story(each):
            file = self.hashed("data.bin", size=SIZE)
            for response in each(lambda node: node.get(file.url), self.nodes):
                self.assertServed(response, file)
            self.assertCopies([file])
        self.both_ways(story)

    def test_its_download_goes_on_where_it_was_cut(self):
        file = self.hashed("data.bin", size=SIZE)
        file.cut(at=SIZE // 2)
        self.assertServed(self.ann.get(file.url), file)
        self.assertCopies([file])
