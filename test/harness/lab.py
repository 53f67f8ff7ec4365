"""Makes the pieces of a test or a benchmark, and clears them away in the reverse order."""

import contextlib
import logging
import subprocess
import tempfile
import unittest
from pathlib import Path

from .client import check_body
from .lan import LOOPBACK, Lan
from .node import Node, Room
from .origin import Origin, Resource
from .ports import accepts, reserved_port
from .program import UNDER_TEST, environment
from .waiting import PATIENCE_S, wait_until


class _Maker:
    def own(self, thing):
        """Returns thing, and calls its close() at the end."""
        self.addCleanup(thing.close)
        return thing

    def folder(self):
        scratch = tempfile.TemporaryDirectory(prefix="p2pcache-")
        self.addCleanup(scratch.cleanup)
        return Path(scratch.name)

    def port(self):
        """A free port on loopback, for a server that the test starts."""
        return self.own(contextlib.ExitStack()).enter_context(reserved_port())

    def lan(self):
        return self.own(Lan())

    def origin(self, host=LOOPBACK, ip=None):
        return self.own(Origin(host, ip))

    def node(self, host=LOOPBACK, start=True, **settings):
        node = self.own(Node(self.folder(), host, **settings))
        return node.start() if start else node

    def room(self, hosts, **settings):
        """So many nodes on loopback, or one on each of these hosts of a Lan."""
        room = self.own(Room(self.folder(), **settings))
        room.grow(hosts)
        return room

    def cli(self, *args, **options):
        """Runs `p2pcache ARGS...` in an empty home, with no configuration file."""
        return UNDER_TEST.run(*args, home=self.folder(), **options)

    def server(self, *command, port=None, host=LOOPBACK):
        """Starts another program, waits until it listens on `port`, and returns its Popen."""
        log = self.folder() / "output"
        with host.inside(), open(log, "wb") as output:
            process = subprocess.Popen(list(map(str, command)), env=environment(), cwd=log.parent,
                                       stdin=subprocess.DEVNULL, stdout=output, stderr=output)
            self.addCleanup(_end, process, log)
            if port:
                wait_until(lambda: accepts((host.ip, port)) or process.poll() is not None,
                           f"{command[0]} to listen")
                assert process.poll() is None, f"{command[0]} ended:\n{log.read_text()}"
        return process


def _end(process, log):
    process.terminate()
    try:
        process.wait(PATIENCE_S)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
    logging.info("---- output of %s\n%s", process.args[0], log.read_text(errors="replace")[-3000:])


class Lab(_Maker, contextlib.ExitStack):
    """For scripts: `with Lab() as lab: room = lab.room(8)`."""

    addCleanup = contextlib.ExitStack.callback


class TestCase(_Maker, unittest.TestCase):
    def assertServed(self, response, expected, source=None, span=None):
        """The response is a 200 with the body of `expected`, a Resource or bytes.

        source: where the body must have come from, "local", "peer" or "origin".
        span: a range() of the body, which must have come as a 206.
        """
        body = expected.body if isinstance(expected, Resource) else expected
        self.assertEqual(response.status, 200 if span is None else 206, response)
        if span is not None:
            self.assertRegex(response.headers["Content-Range"] or "",
                             rf"^bytes {span.start}-{span.stop - 1}/({len(body)}|\*)$")
        check_body(response, body, span)
        if source:
            self.assertEqual(response.source, source, response)
