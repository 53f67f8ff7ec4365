"""Release f52396a guesses, and a newer node in its room does not take that for proof.

Once a host has gone back to an earlier ETag, that release calls it a farm, tells the room so, and
takes all its files of one date and length for the same bytes.
"""

import shutil

import harness
from harness import Program, wait_until
from harness.hashed import HashedFile
from harness.line import byte_range, received, wait_until_idle

BUILDS = (*harness.NATIVE, "asan")

SIZE = 300_000
HOUR = "max-age=3600"


class GuessingRelease(harness.TestCase):
    def setUp(self):
        self.web, self.nodes = self.origin(), self.room(0, SpotCheckInterval=0)
        self.old = self.nodes.add(program=Program.released("f52396a"))
        self.roll_back(self.web)

    def roll_back(self, web):
        flag = HashedFile(web, "/flag")
        for body in "v=1", "v=2", "v=1":
            flag.change(body)
            self.old.get(flag.url)

    def wrongly_confirmed(self, path, cache_control):
        """A file that has changed, while the old node takes its copy for current."""
        file = HashedFile(self.web, path, size=SIZE)
        outdated = self.old.get(file.url).body
        file.change()
        file.cache_control = cache_control
        self.assertServed(self.old.get(file.url), outdated)
        return file

    def wrongly_joined(self, path, cache_control):
        """A file of which the old node has the first part in one version, the rest in the next."""
        file = HashedFile(self.web, path, size=SIZE, cache_control=cache_control)
        first = file.body
        self.old.get(file.url, byte_range(range(SIZE // 3)))
        file.change()
        self.assertNotIn(self.old.get(file.url).body, (first, file.body))
        return file

    def spoilt_files(self):
        """Of each kind several, so that either node is the home of some."""
        files = [spoil(f"/{spoil.__name__}/{directives}/{number}", directives)
                 for spoil in (self.wrongly_confirmed, self.wrongly_joined)
                 for directives in (None, HOUR) for number in range(3)]
        wait_until_idle([self.old])
        return files

    def check_current(self, node, files):
        for file in files:
            with self.subTest(file.url):
                self.assertServed(node.get(file.url), file)

    def test_its_word_that_a_host_is_a_farm_is_not_believed(self):
        new, web = self.nodes.add(), self.origin()
        heard = received(new, "HELLO")
        self.roll_back(web)
        wait_until(lambda: received(new, "HELLO") > heard, "the old node to tell the room")
        file = HashedFile(web, "/price")
        for body in "price=10", "price=20", "price=30":
            file.change(body)
            self.assertServed(new.get(file.url), file)

    def test_what_it_has_confirmed_or_joined_by_that_guess_is_not_taken_from_it(self):
        files = self.spoilt_files()
        self.check_current(self.nodes.add(), files)

    def test_nor_does_it_make_the_newer_nodes_own_copy_fresh(self):
        new = self.nodes.add()
        files = [HashedFile(self.web, f"/{number}", size=SIZE) for number in range(6)]
        for file in files:
            for node in new, self.old:
                node.get(file.url)
            file.change()
            file.cache_control = HOUR
            self.old.get(file.url)
        self.check_current(new, files)

    def test_nor_is_a_range_of_it(self):
        files, new, span = self.spoilt_files(), self.nodes.add(), range(1000, SIZE - 1000)
        for file in files:
            with self.subTest(file.url):
                self.assertServed(new.get(file.url, byte_range(span)), file, span=span)

    def test_nor_from_its_cache_folder_after_an_upgrade(self):
        files, new = self.spoilt_files(), self.node(start=False)
        self.old.stop()
        shutil.copytree(self.old.cache, new.cache)
        self.check_current(new.start(), files)

    def test_a_joined_copy_is_not_taken_when_the_origin_goes_back_to_its_etag(self):
        file = self.wrongly_joined("/file", None)
        file.change(harness.Seeded(SIZE, f"{file.url} 1"))
        self.assertServed(self.nodes.add().get(file.url), file)

    def test_its_copies_from_other_hosts_are_shared(self):
        new, file = self.nodes.add(), HashedFile(self.origin(), "/file", size=SIZE)
        self.old.get(file.url)
        self.assertServed(new.get(file.url), file, "peer")
        self.assertEqual(file.bytes_sent, SIZE)
