"""Opinions of peers, spot checks of their copies, and what happens to one that is caught."""

import harness
from harness import faults, wait_until
from harness.faults import counters

BUILDS = (*harness.NATIVE, "asan", "tsan")
SIZE = 300_000  # saves enough to pay for a spot check
ONLY_IF_CACHED = {"Cache-Control": "only-if-cached"}


def opinion(node, peer):
    return next(row for row in faults.report(node, "peers") if row["address"] == peer.address)


class Trust(harness.TestCase):
    def setUp(self):
        self.site = self.origin()

    def held_by(self, *nodes, size=SIZE, **options):
        """A new file, which these nodes have fetched in turn."""
        file = self.site.add(f"/{len(self.site.requests)}", size=size, **options)
        for node in nodes:
            self.assertServed(node.get(file.url), file)
            faults.settle(node)
        return file

    def forged_by(self, node):
        """A file of which the node has other bytes than the origin, under the same ETag."""
        file = self.held_by(node, etag='"the same"')
        file.change()
        return file


class Opinions(Trust):
    def test_trust_starts_at_a_half_and_grows_with_each_good_transfer(self):
        ann, bob = self.room(2)
        self.assertEqual(opinion(ann, bob)["trust_percent"], 50)
        for percent in 66, 75, 80:
            self.held_by(bob, ann)
            self.assertEqual(opinion(ann, bob)["trust_percent"], percent)
        self.assertEqual(opinion(bob, ann)["trust_percent"], 50)

    def test_a_peer_whose_transfers_fail_is_named_and_asked_last(self):
        room = ann, flaky = self.room(2)
        for _ in range(2):
            file = self.held_by()
            gate = file.hold(at=SIZE // 2, times=1)
            flaky.open(file.url).wait_for(gate.offset)
            response = ann.open(file.url)
            response.wait_for(gate.offset)
            flaky.kill()
            self.assertServed(response, file)
            flaky.start()
            room.wait_until_met()
        self.assertLessEqual(opinion(ann, flaky)["trust_percent"], 25)
        self.assertRegex(ann.cli("peers").stdout, f"{flaky.address} .* unreliable: transfers")

        sound = room.add()
        for holders in [(sound, flaky), (flaky, sound)] * 3:
            file = self.held_by(*holders)
            before = counters(flaky)["served_bytes"]
            self.assertServed(ann.get(file.url), file, "peer")
            self.assertEqual(counters(flaky)["served_bytes"], before)

        file = self.held_by(flaky)
        self.assertServed(ann.get(file.url), file, "peer")  # still better than the uplink


class SpotChecks(Trust):
    def test_an_honest_peer_is_checked_for_a_hundredth_of_what_it_saved(self):
        ann, bob = self.room(2, SpotCheckInterval="1ms")
        ann.restart(EncryptCache=True)
        wait_until(lambda: bob.address in ann.online(), "the nodes to meet again")
        for number in 1, 2:
            file = self.held_by(bob, ann)
            wait_until(lambda: counters(ann)["spot_checks"] == number, "a spot check")
            _, check = file.requests
            self.assertEqual((check.status, check.headers["If-Range"]), (206, '"v1"'))
        spent = self.site.bytes_sent - 2 * SIZE + 2 * 1000  # the heads are smaller than that
        self.assertLessEqual(spent, 2 * SIZE / 100)
        self.assertEqual(opinion(ann, bob)["note"], "")
        self.assertServed(ann.get(file.url), file, "local")

    def test_a_file_that_has_changed_at_the_origin_is_no_evidence(self):
        ann, bob = self.room(2, SpotCheckInterval="1ms")
        changed = self.held_by(bob)
        changed.change()
        self.assertEqual(ann.get(changed.url).source, "peer")
        wait_until(lambda: len(changed.requests) == 2, "a spot check")
        self.held_by(bob, ann)
        wait_until(lambda: counters(ann)["spot_checks"], "the next spot check")
        self.assertEqual(opinion(ann, bob)["note"], "")

    def test_a_peer_with_false_bytes_is_shunned_and_what_came_from_it_is_dropped(self):
        room = ann, liar, honest = self.room(3, SpotCheckInterval="1ms")
        earlier, innocent = (self.held_by(peer, ann, etag=None, modified=None)  # never checked
                             for peer in (liar, honest))
        forged = self.forged_by(liar)
        self.assertEqual(ann.get(forged.url).source, "peer")
        ann.wait_for_output(f"{liar.address} sent bytes that differ from the origin's")

        self.assertEqual(opinion(ann, liar)["trust_percent"], 0)
        self.assertRegex(ann.cli("peers").stdout, f"{liar.address} .* shunned: sent bytes that")
        self.assertRegex(ann.cli("doctor", check=False).stdout, "FIX .*shunned")
        self.assertServed(ann.get(earlier.url), earlier, "origin")
        self.assertServed(ann.get(innocent.url), innocent, "local")
        wait_until(lambda: liar.get(forged.url, ONLY_IF_CACHED).status == 504, "the room's purge")
        for node in room:
            self.assertServed(node.get(forged.url), forged)

        liar.restart()
        room.wait_until_met()
        later = self.held_by(liar)
        self.assertServed(ann.get(later.url), later, "origin")
