"""gzip against Python's zlib, on seeded input that arrives in pieces of any size."""

import ctypes
import gzip
import random
import struct
import zlib
from ctypes import byref, c_bool, c_size_t, create_string_buffer

import harness

BUILDS = harness.NATIVE

STORED, FIXED, DYNAMIC = range(3)
WINDOW = 32_768
LONGEST_OUTPUT = 1 << 20

EXPORTS = """
#define main __attribute__((unused)) static p2pcache_main
#include "p2pcache.c"
bool gunzip(struct span in, size_t piece, size_t size, u8 *out, size_t *n)
{
    struct inflate *z = calloc(1, sizeof *z);
    struct wire all = wire_over(out, *n);
    u8 buffer[size];
    for (; in.n; in = span_from(in, piece))
        for (struct span next = {in.p, MIN(in.n, piece)}, got;
             (got = inflate_feed(z, next, buffer, size)).n; next.n = 0)
            wire_put_bytes(&all, got.p, got.n);
    bool whole = z->state == INFLATE_ENDED;
    inflate_free(z);
    *n = all.at;
    return whole;
}
"""


class Span(ctypes.Structure):
    _fields_ = ("p", ctypes.c_char_p), ("n", c_size_t)


def deflated(data, level=6, strategy=zlib.Z_DEFAULT_STRATEGY):
    packer = zlib.compressobj(level, wbits=31, strategy=strategy)
    return packer.compress(data) + packer.flush()


def first_block(file):
    return file[10] >> 1 & 3


def wrapped(blocks, data, flags=0, fields=b""):
    return (b"\x1f\x8b\x08" + bytes([flags]) + bytes(6) + fields + blocks
            + struct.pack("<II", zlib.crc32(data), len(data)))


class Inflate(harness.TestCase):
    @classmethod
    def setUpClass(cls):
        with harness.Lab() as lab:
            library = lab.folder() / "inflate.so"
            harness.run("cc", "-O1", "-shared", "-fPIC", "-pthread", "-o", library, "sha1.c",
                        "-xc", "-", input=EXPORTS, cwd=harness.ROOT)
            cls.c = ctypes.CDLL(str(library))
        cls.c.gunzip.restype = c_bool
        cls.out = create_string_buffer(LONGEST_OUTPUT)

    def setUp(self):
        self.random = random.Random(1)

    def gunzip(self, file, piece=None):
        """Whether the file was taken for sound and whole, and what came out of it."""
        n, size = c_size_t(LONGEST_OUTPUT), self.random.choice([1024, 1025, 5000, 32_768])
        whole = self.c.gunzip(Span(file, len(file)), c_size_t(piece or len(file)), c_size_t(size),
                              self.out, byref(n))
        return whole, ctypes.string_at(self.out, n.value)

    def assertInflates(self, file, data, pieces=(None, 1, 7, 1460)):
        for piece in pieces:
            self.assertTrue(self.gunzip(file, piece) == (True, data), f"in pieces of {piece}")

    def prose(self, size):
        words = [bytes(self.random.choices(b"etaoinshr", k=n % 9 + 1)) for n in range(200)]
        return b" ".join(self.random.choices(words, k=size // 2))[:size]

    def one_of_each_block(self):
        data = self.prose(300)
        files = deflated(data, 0), deflated(data, strategy=zlib.Z_FIXED), deflated(data)
        self.assertEqual(list(map(first_block, files)), [STORED, FIXED, DYNAMIC])
        return data, files

    def test_every_level_and_strategy(self):
        bodies = b"", b"a", bytes(70_000), self.random.randbytes(70_000), self.prose(70_000)
        ways = [(level, zlib.Z_DEFAULT_STRATEGY) for level in range(10)]
        ways += [(9, strategy) for strategy in (zlib.Z_FILTERED, zlib.Z_HUFFMAN_ONLY, zlib.Z_RLE,
                                                zlib.Z_FIXED)]
        for way in ways:
            for data in bodies:
                with self.subTest(way=way, start=data[:8]):
                    self.assertInflates(deflated(data, *way), data,
                                        (None, self.random.randrange(1, 2000)))

    def test_each_kind_of_block_in_pieces_of_every_size(self):
        data, files = self.one_of_each_block()
        for file in files:
            self.assertInflates(file, data, range(1, len(file) + 1))

    def test_copies_of_every_length_and_from_far_back(self):
        data = bytearray(self.random.randbytes(WINDOW))
        for length in [*range(3, 260)] * 3:
            distance = self.random.randint(1, 2 ** self.random.randint(1, 15))
            for _ in range(length):
                data.append(data[-distance])
            data += self.random.randbytes(2)
        self.assertInflates(deflated(data, 9), data)

    def test_a_copy_from_the_very_start_of_the_window(self):
        """zlib never reaches back that far, so the block is put together here."""
        def copy_after(start):
            # The last block, with fixed codes: length 3, distance 24,577 + 8,191, and its end.
            bits = "1" "10" "0000001" "11101" + "1" * 13 + "0000000"
            blocks = (struct.pack("<BHH", 0, len(start), len(start) ^ 0xffff) + start
                      + int(bits[::-1], 2).to_bytes(5, "little"))
            return wrapped(blocks, start + start[:3])

        start = self.random.randbytes(WINDOW)
        self.assertInflates(copy_after(start), gzip.decompress(copy_after(start)))
        self.assertEqual(self.gunzip(copy_after(start[1:])), (False, start[1:]))

    def test_a_stream_that_is_flushed_as_it_goes(self):
        packer, file, data = zlib.compressobj(wbits=31), b"", b""
        for _ in range(60):
            more = self.random.choice([self.prose, self.random.randbytes])(
                self.random.choice([0, 3, 40, 900]))
            file += packer.compress(more) + packer.flush(self.random.choice(
                [zlib.Z_PARTIAL_FLUSH, zlib.Z_SYNC_FLUSH, zlib.Z_FULL_FLUSH]))
            data += more
        self.assertInflates(file + packer.flush(), data)

    def test_every_optional_field_of_the_header(self):
        data = self.prose(100)
        fields = {4: b"\5\0a\0b\0c", 8: b"name.html\0", 16: b"a comment\0", 2: b"ck"}
        for flags in range(32):
            header = b"".join(field for flag, field in fields.items() if flags & flag)
            self.assertInflates(wrapped(deflated(data)[10:-8], data, flags, header), data)

    def test_several_members_and_padding(self):
        data, files = self.one_of_each_block()
        file = b"".join(files) + gzip.compress(b"") + files[0]
        self.assertInflates(file, data * 4)
        self.assertInflates(file + bytes(512), data * 4)

    def test_a_file_that_is_cut_anywhere_is_refused_and_gives_no_wrong_byte(self):
        data, files = self.one_of_each_block()
        for file in files:
            for size in range(len(file)):
                whole, out = self.gunzip(file[:size], self.random.randint(1, 50))
                self.assertEqual((whole, out), (False, data[:len(out)]), size)

    def test_a_flipped_bit_is_refused_unless_it_changes_nothing(self):
        data, files = self.one_of_each_block()
        for file in files:
            for bit in range(8 * len(file)):
                damaged = bytearray(file)
                damaged[bit // 8] ^= 1 << bit % 8
                whole, out = self.gunzip(bytes(damaged), self.random.randint(1, 400))
                self.assertTrue(not whole or out == data, bit)
                if bit < 8 * 3 or bit >= 8 * (len(file) - 8):
                    self.assertFalse(whole, bit)

    def test_what_is_not_gzip_is_refused(self):
        for file in b"<!DOCTYPE html>", zlib.compress(b"a" * 99), wrapped(b"\7", b""):
            self.assertEqual(self.gunzip(file), (False, b""))

    def test_a_header_without_end_is_not_kept_in_memory(self):
        file = wrapped(b"\3\0", b"", 8, b"n" * 200_000 + b"\0")
        self.assertEqual(self.gunzip(file, 50_000), (False, b""))
