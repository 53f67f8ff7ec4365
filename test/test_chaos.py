"""A short run of chaos.py."""

import chaos
import harness

BUILDS = (*harness.NATIVE, "asan", "tsan")


class Chaos(harness.TestCase):
    def test_no_wrong_byte_no_hang_and_no_needless_failure(self):
        run = chaos.Chaos(self, seed=1)
        run.run(faults=24, requests=3000)
        self.assertFalse(run.wrongs, f"\n{run}")
        self.assertGreater(run.outcomes["right, from peer"], 100, f"\n{run}")
