"""Each target of fuzz.c on its seeds, and then on two seconds of mutations. `make fuzz` goes on."""

import os
from concurrent.futures import ThreadPoolExecutor

import fuzz
import harness

BUILDS = ("native",)  # the targets are a build of their own


class Fuzz(harness.TestCase):
    def test_every_parser_keeps_its_promises(self):
        harness.need("clang")
        binary = fuzz.build()
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            results = pool.map(lambda name: fuzz.fuzz(binary, name, 2, "-seed=1"), fuzz.SEEDS)
        for (target, seeds), result in zip(fuzz.SEEDS.items(), results):
            with self.subTest(target):
                if result.failure:
                    self.fail(result.failure)
                self.assertGreaterEqual(result.executions, len(seeds))
