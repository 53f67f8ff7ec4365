"""A short run of chaos.py, and as stories the rare coincidences that long runs have found."""

import chaos
import harness
from harness.line import line_up


class Chaos(harness.TestCase):
    BUILDS = (*harness.NATIVE, "asan", "tsan")

    def test_no_wrong_byte_no_hang_and_no_needless_failure(self):
        run = chaos.Chaos(self, seed=1)
        run.run(faults=24, requests=3000)
        self.assertFalse(run.wrongs, f"\n{run}")
        self.assertGreater(run.outcomes["right, from peer"], 100, f"\n{run}")
        self.assertGreater(run.lessons.events["opened whole"], 0, f"\n{run}")


class Coincidences(harness.TestCase):
    BUILDS = harness.LINUX

    def test_a_source_dies_between_the_last_byte_and_the_last_chunk(self):
        origin, room = self.origin(), self.room(2)
        for size, ranges in (1000, True), (65536, True), (1000, False):
            with self.subTest(size=size, ranges=ranges):
                file = origin.add(f"/{size}/{ranges}", size=size, framing="chunked", ranges=ranges)
                file.hold(at=size, times=1)
                _, response = line_up(room, file.url, size)
                room[0].kill()
                room[0].start()
                room.wait_until_met()
                self.assertServed(response, file)
                self.assertServed(room[1].get(file.url), file, "local")
