"""What an end-to-end test is made of. A test is a short story of origin, nodes and client:

    class Sharing(harness.TestCase):
        def test_a_file_leaves_the_origin_once(self):
            file = self.origin().add("/file", size=100_000)
            ann, bob = self.room(2)
            self.assertServed(ann.get(file.url), file, "origin")
            self.assertServed(bob.get(file.url), file, "peer")
            self.assertEqual(len(file.requests), 1)

    lab.py      TestCase, and Lab for scripts: they make the pieces below, and clear them away
    origin.py   a web server that does as it is told
    node.py     p2pcache processes, alone and in rooms
    client.py   a proxy's client
    lan.py      machines on a switch, in network namespaces
    program.py  the binary under test: native, under qemu or under Wine
    body.py, ports.py, waiting.py, wire.py   what those share
"""

from .body import Seeded
from .client import Client
from .lab import Lab, TestCase
from .origin import http_date
from .program import LINUX, NATIVE, ROOT, UNDER_TEST, Program, make, need, only_on, run, shared_file
from .waiting import PATIENCE_S, background, together, wait_until
from .wire import CutShort

__all__ = [
    "LINUX", "NATIVE", "PATIENCE_S", "ROOT", "UNDER_TEST",
    "Client", "CutShort", "Lab", "Program", "Seeded", "TestCase",
    "background", "http_date", "make", "need", "only_on", "run", "shared_file", "together",
    "wait_until",
]
