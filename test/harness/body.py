"""Bodies of any size that take no memory."""

import hashlib
import random

_BLOCK = 1 << 16
_NOISE = random.Random(0).randbytes(2 * _BLOCK)


class Seeded:
    """Random-looking bytes that follow from a seed. len(), slices and bytes() work as on bytes.

    Each block is a hash of the seed and its number, then a stretch of noise chosen by that hash.
    So no two blocks are alike, and making one costs little more than copying it.
    """

    def __init__(self, size, seed=0):
        self.size, self.seed = size, seed

    def __len__(self):
        return self.size

    def __getitem__(self, span):
        start, stop, _ = span.indices(self.size)
        first = start // _BLOCK
        blocks = b"".join(map(self._block, range(first, (stop + _BLOCK - 1) // _BLOCK)))
        return blocks[start - first * _BLOCK:stop - first * _BLOCK]

    def __bytes__(self):
        return self[:]

    def __eq__(self, other):
        comparable = isinstance(other, (bytes, Seeded)) and len(other) == self.size
        return comparable and other[:] == self[:]

    def __repr__(self):
        return f"Seeded({self.size}, {self.seed!r})"

    def _block(self, number):
        stamp = hashlib.sha1(f"{self.seed}/{number}".encode()).digest()
        offset = int.from_bytes(stamp[:2], "big")
        return stamp + _NOISE[offset:offset + _BLOCK - len(stamp)]
