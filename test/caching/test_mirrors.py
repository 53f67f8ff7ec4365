"""Hosts that Mirrors lists may give one file an ETag each. Nobody else may."""

import harness
from harness import http_date
from harness.copies import SIZE, Download, FourTestCase
from harness.line import byte_range

QUARTERS = [range(start, start + SIZE // 4) for start in range(0, SIZE, SIZE // 4)]


class MirrorsTestCase(FourTestCase):
    @classmethod
    def settings(cls):
        cls.mirrors = [cls.lab.origin() for _ in range(10)]
        return {"Mirrors": " ".join(mirror.url() for mirror in cls.mirrors)}

    def mirrored(self, name, size=SIZE, hosts=None):
        """The same bytes and date on each host, under an ETag of its own."""
        path, body = self.path(name), harness.Seeded(size, name)
        return [web.route(path, Download(web, path, body, etag=f'"{web.port}"'))
                for web in hosts or self.mirrors[:4]]


class OneFile(MirrorsTestCase):
    def check_whole(self, each, files):
        for response in each(lambda n: self.nodes[n].get(files[n].url), range(4)):
            self.assertServed(response, files[0])
        self.assertCopies(files)

    def check_quarters_and_then_whole(self, each, files):
        def quarter(n):
            response = self.nodes[n].get(files[n].url, byte_range(QUARTERS[n]))
            self.assertServed(response, files[n], span=QUARTERS[n])

        each(quarter, range(4))
        for response in each(lambda n: self.nodes[n].get(files[n].url), range(4)):
            self.assertServed(response, files[0])
        self.assertCopies(files, 1.2)  # parts are fetched in whole blocks

    def test_one_copy_also_of_what_is_revalidated(self):
        for name in "tool_1_all.deb", "Packages.xz":
            self.both_ways(lambda each, name: self.check_whole(each, self.mirrored(name)), name)

    def test_one_copy_by_ranges(self):
        self.both_ways(lambda each: self.check_quarters_and_then_whole(
            each, self.mirrored("tool_1_all.deb")))

    def test_a_client_resumes_with_the_etag_that_its_own_mirror_gave(self):
        files = self.mirrored("Packages.xz")
        self.ann.get(files[0].url)
        etag = self.bob.get(files[1].url, byte_range(QUARTERS[0])).headers["ETag"]
        response = self.bob.get(files[1].url, {**byte_range(QUARTERS[1]), "If-Range": etag})
        self.assertServed(response, files[1], span=QUARTERS[1])
        self.assertCopies(files)


class AnotherFile(MirrorsTestCase):
    def replace(self, file):
        """By other bytes of the same date and length."""
        file.change()
        file.etag = f'"replaced after {len(file.requests)} requests"'

    def test_a_mirror_with_another_date_or_length_serves_its_own(self):
        files = self.mirrored("Packages.xz", 200_000)
        files[1].change(size=200_001)
        files[2].change()
        files[2].modified = http_date(-86400)
        for node, file in [*zip(self.nodes, files)] * 2:
            self.assertServed(node.get(file.url), file)

    def test_a_mirror_that_gives_another_etag_than_it_did(self):
        for which in 0, 1:  # the one whose bytes were stored, and one that was taken to have them
            files = self.mirrored("Packages.xz", 200_000)
            for file in files:
                self.ann.get(file.url)
            self.replace(files[which])
            for node in self.ann, self.bob:
                self.assertServed(node.get(files[which].url), files[which])

    def test_however_many_other_mirrors_were_asked_in_between(self):
        files = self.mirrored("Packages.xz", 20_000, self.mirrors)
        for file in files:
            self.assertServed(self.ann.get(file.url), file)
        self.replace(files[0])
        self.assertServed(self.ann.get(files[0].url), files[0])

    def test_a_mirror_that_goes_back_to_an_earlier_etag(self):
        file = self.mirrored("Packages.xz", 200_000)[0]
        first, second, third = ((harness.Seeded(200_000, n), f'"{n}"') for n in range(3))
        for body, file.etag in first, second, first, third:
            file.change(body)
            for node in self.ann, self.bob:
                self.assertServed(node.get(file.url), body)

    def test_a_part_is_not_joined_to_what_has_replaced_it(self):
        file = self.mirrored("Packages.xz")[0]
        self.ann.get(file.url, byte_range(QUARTERS[0]))
        self.replace(file)
        for node in self.ann, self.bob:
            self.assertServed(node.get(file.url), file)

    def test_a_host_that_is_not_listed(self):
        listed, other = self.mirrored("Packages.xz", 200_000, [self.mirrors[0], self.web])
        other.change()
        for node in self.ann, self.bob:
            for file in listed, other:
                self.assertServed(node.get(file.url), file)
