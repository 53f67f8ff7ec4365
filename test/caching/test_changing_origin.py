"""An origin with strong ETags changes, rolls back and cuts files of one date and length at random.

Every complete body is exactly one version, the one that its ETag names, and one that HTTP allows at
that moment. P2PCACHE_SEEDS="7 8 9" runs other stories than the usual ones.
"""

import collections
import contextlib
import functools
import logging
import math
import os
import random
import time

import harness
from harness import CutShort, Seeded, together
from harness.copies import FourTestCase
from harness.hashed import HashedFile, etag_of
from harness.line import byte_range, wait_until_idle

BUILDS = harness.NATIVE

SEEDS = os.environ.get("P2PCACHE_SEEDS", "1 2 3").split()
ROUNDS = 60
SIZES = 9, 40_000, 200_000

# How long after it was replaced a version may still be served. The node guesses no lifetime for
# files of such names. Date counts whole seconds, which makes one more.
GRACE_S = {None: 0, "no-cache": 0, "max-age=0": 0, "no-store": 0, "max-age=1": 2}


class ChangingFile(HashedFile):
    """It is always one of three versions.

    ambush: (offset, version), for the next body that gets so far to be cut there, and replaced.
    """

    def __init__(self, origin, path, size, cache_control):
        self.versions = [Seeded(size, f"{path} {number}")[:] for number in range(3)]
        self.ambush, self._history = None, []
        super().__init__(origin, path, self.versions[0], cache_control=cache_control)

    def change(self, body=None, size=None):
        record = [body, time.monotonic(), math.inf]
        self._history.append(record)
        super().change(body)
        record[2] = time.monotonic()

    def current_between(self, start, end):
        """While a change was under way, both of its versions count."""
        history = list(self._history)
        ends = [after for _, _, after in history[1:]] + [math.inf]
        return [body for (body, since, _), until in zip(history, ends)
                if since <= end and until >= start]

    def _stream(self, request, body, span, chunked):
        offset, version = self.ambush or (-1, None)
        if offset not in span:
            return super()._stream(request, body, span, chunked)
        self.ambush = None
        request.send_body(body[span.start:offset])
        self.change(version)
        raise ConnectionAbortedError


class ChangingOrigin(FourTestCase):
    def test_every_complete_body_is_one_version_that_is_allowed(self):
        for seed in SEEDS:
            with self.subTest(seed=seed):
                self.tell(random.Random(seed))

    def tell(self, dice):
        web, outcomes = self.origin(), collections.Counter()
        files = [ChangingFile(web, self.path("data.bin"), dice.choice(SIZES), directives)
                 for directives in GRACE_S]
        for _ in range(ROUNDS):
            file = dice.choice(files)
            if dice.random() < 0.6:
                file.change(dice.choice(file.versions))
            ambush = dice.randrange(len(file.body)), dice.choice(file.versions)
            file.ambush = ambush if dice.random() < 0.4 else None
            reads = [functools.partial(self.read, dice.choice(self.nodes), file,
                                       self.pick_span(dice, file), reload=dice.random() < 0.1)
                     for _ in range(dice.randint(1, 4))]
            outcomes.update(together(lambda read: read(), reads))
            wait_until_idle(self.nodes)
        logging.info("---- %s", outcomes)
        self.assertGreater(outcomes["complete"], ROUNDS)

    def pick_span(self, dice, file):
        start, stop = sorted(dice.sample(range(len(file.body) + 1), 2))
        return range(start, stop) if dice.random() < 0.4 else None

    def read(self, node, file, span, reload):
        """A request may fail only if the version that it was reading is gone."""
        headers = {**(byte_range(span) if span else {}),
                   **({"Cache-Control": "no-cache"} if reload else {})}
        earliest = time.monotonic() - (0 if reload else GRACE_S[file.cache_control])
        response = None
        with contextlib.suppress(CutShort, ConnectionResetError):
            response = node.get(file.url, headers)
        allowed = {etag_of(body): body for body in file.current_between(earliest, time.monotonic())}
        if response is None or response.status == 502:
            self.assertGreater(len(allowed), 1, f"{file.url} failed: {file.requests[-5:]}")
            return "failed"
        etag = response.headers["ETag"]
        self.assertIn(etag, list(allowed), (file.url, file.cache_control, response))
        self.assertServed(response, allowed[etag], span=span if response.status == 206 else None)
        return "complete"
