"""Purges, and invalidations after unsafe methods, reach the whole room."""

import harness
from harness.line import sent
from harness.pair import PairTestCase


class Purging(PairTestCase):
    def spread(self, path, **options):
        """Publishes something that both nodes hold, and that then changes at the origin."""
        file = self.web.add(path, **options)
        for node in self.ann, self.bob:
            node.get(file.url)
        file.change()
        return file

    def assertDropped(self, *files):
        for file in files:
            for node in self.bob, self.ann:
                self.assertServed(node.get(file.url), file)

    def assertKept(self, *files):
        for file in files:
            for node in self.bob, self.ann:
                self.assertEqual(node.get(file.url).source, "local")

    def answer_unsafe(self, file, status, headers=None):
        self.web.route(file.url.removeprefix(self.web.url("")), lambda request: (
            file(request) if request.method == "GET" else request.reply(status, headers)))

    def test_purge_drops_the_urls_given_and_no_others(self):
        first, second, other = map(self.spread, ["/first", "/second?a=b%20c+d&e", "/other"])
        said = self.ann.cli("purge", first.url, second.url).stdout
        self.assertIn(f"Purged {first.url} on this machine and 1 other: 2 copies.", said)
        self.assertDropped(first, second)
        self.assertKept(other)

    def test_purge_drops_every_variant_also_from_a_machine_that_holds_none(self):
        file = self.web.add("/file", headers={"Vary": "Accept-Language"})
        for _ in range(2):
            for language in "de", "sw":
                self.assertServed(self.bob.get(file.url, {"Accept-Language": language}), file)
            file.change()
            self.ann.cli("purge", file.url)

    def test_purge_all_empties_the_room_and_its_disks(self):
        files = [self.spread(f"/{number}", size=100_000) for number in range(3)]
        self.bob.cli("purge", "--all")
        for node in self.ann, self.bob:
            harness.wait_until(lambda: not list(node.cache.glob("*/*")), "the files to go")
        self.assertDropped(*files)

    def test_a_download_under_way_ends_well_and_is_not_kept(self):
        file = self.web.add("/file", size=300_000)
        old, gate = file.body, file.hold(at=100_000, times=1)
        response = self.ann.open(file.url)
        response.wait_for(100_000)
        file.change()
        self.bob.cli("purge", file.url)
        gate.open()
        self.assertServed(response, old)
        self.assertDropped(file)

    def test_an_unsafe_method_that_succeeds_invalidates_before_its_answer_arrives(self):
        for method, status in ("POST", 303), ("PUT", 200), ("DELETE", 204), ("BREW", 200):
            file = self.spread(f"/{method}")
            self.answer_unsafe(file, status)
            self.assertEqual(self.ann.request(method, file.url, body="x").status, status)
            self.assertDropped(file)

    def test_a_safe_method_or_a_failure_invalidates_nothing(self):
        for method, status in ("OPTIONS", 200), ("POST", 403), ("PUT", 500):
            file = self.spread(f"/{method}")
            self.answer_unsafe(file, status)
            self.assertEqual(self.ann.request(method, file.url).status, status)
            self.assertKept(file)

    def test_what_the_answer_points_to_is_invalidated_on_the_same_origin_only(self):
        form, target, content = map(self.spread, ["/a/form", "/target", "/a/content"])
        self.answer_unsafe(form, 201, {"Location": "../target", "Content-Location": content.url})
        self.ann.request("POST", form.url, body="x")
        self.assertDropped(target, content)
        stranger = self.origin().add("/form", headers={"Location": target.url})
        self.ann.request("POST", stranger.url, body="x")
        self.assertKept(target)


class Crowd(harness.TestCase):
    def test_a_class_that_posts_one_form_at_once_does_not_flood_the_room(self):
        web, room, rounds = self.origin(), self.room(6), 20
        web.route("/form", lambda request: request.reply(204))
        for _ in range(rounds):
            harness.together(lambda node: node.request("POST", web.url("/form"), body="x"), room)
        needed = rounds * len(room) * (len(room) - 1)
        self.assertIn(sum(sent(node, "PURGE") for node in room), range(needed // 2, 5 * needed))


class Absence(harness.TestCase):
    def test_a_machine_that_was_off_hears_of_it_when_it_is_back(self):
        web = self.origin()
        purged, kept = web.add("/purged"), web.add("/kept")
        ann, bob = room = self.room(2)
        for file in purged, kept:
            bob.get(file.url)
        bob.stop()
        purged.change()
        ann.cli("purge", purged.url)
        bob.start()
        room.wait_until_met()
        harness.wait_until(lambda: bob.get(purged.url).body == purged.body, "the purge to arrive")
        self.assertServed(ann.get(purged.url), purged)
        self.assertServed(bob.get(kept.url), kept, "local")
