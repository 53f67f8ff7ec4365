"""A lesson crosses the line compressed, and is kept and served as plain bytes."""

import gzip
import io
import zlib

from harness import Seeded
from harness.lessons import publish, visit
from harness.line import KIB, MIB, byte_range
from harness.teacher import TeacherTestCase

PACKED = {"Content-Encoding": "gzip", "Vary": "Accept-Encoding"}
TEXT = b"".join(b"Line %d of the lesson, %d.\n" % (number, number ** 2) for number in range(9000))


def pack(data, level=6, strategy=zlib.Z_DEFAULT_STRATEGY, flush_every=MIB):
    packer = zlib.compressobj(level, wbits=31, strategy=strategy)
    return b"".join(packer.compress(data[at:at + flush_every]) + packer.flush(zlib.Z_SYNC_FLUSH)
                    for at in range(0, len(data), flush_every)) + packer.flush()


class Gzip(TeacherTestCase):
    def pin_files(self, bodies, *options, **how):
        """Pins a page whose parts come in these encoded forms, and returns their addresses."""
        self.page("".join(f"<object data={name}.txt></object>" for name in bodies))
        urls = {name: publish(self.web, f"/{name}.txt", body, PACKED, **how).url
                for name, body in bodies.items()}
        self.printed = self.pin(*options, check=False)
        return urls

    def test_it_is_asked_for_and_no_coding_that_the_node_cannot_read(self):
        picture = publish(self.cdn, "/a.png")
        page = self.page(gzip.compress(f"<img src={picture.url}>".encode()), headers=PACKED)
        self.pin()
        self.assertTrue(page.requests[0].headers.has("Accept-Encoding", "gzip"))
        self.assertNotRegex(page.requests[0].headers["Accept-Encoding"], "br|zstd")
        self.assertIn(self.local(picture.url), self.served(page.url))
        self.assertHeld(self.ann, [picture])

    def test_every_form_of_the_format_is_read(self):
        named, noise = io.BytesIO(), bytes(Seeded(32 * KIB - 300))
        with gzip.GzipFile("lesson.txt", "wb", fileobj=named) as file:
            file.write(TEXT)
        head = b"\x1f\x8b\x08\x1e" + bytes(6) + b"\x04\x00AB\x00\x00name\x00comment\x00"
        head += (zlib.crc32(head) & 0xffff).to_bytes(2, "little")
        forms = {"stored": (TEXT, pack(TEXT, 0)), "best": (TEXT, pack(TEXT, 9)),
                 "fixed": (TEXT, pack(TEXT, strategy=zlib.Z_FIXED)),
                 "literals": (TEXT, pack(TEXT, strategy=zlib.Z_HUFFMAN_ONLY)),
                 "flushed": (TEXT, pack(TEXT, flush_every=100)),
                 "named": (TEXT, named.getvalue()), "fields": (TEXT, head + pack(TEXT)[10:]),
                 "members": (TEXT, pack(TEXT[:999]) + pack(TEXT[999:])),
                 "far": (noise * 5, pack(noise * 5, 9)), "runs": (bytes(MIB), pack(bytes(MIB))),
                 "empty": (b"", pack(b""))}
        urls = self.pin_files({name: form[1] for name, form in forms.items()}, framing="chunked")
        for name, (plain, _) in forms.items():
            with self.subTest(name):
                self.assertServed(visit(self.ann, urls[name]), plain)

    def test_any_client_gets_plain_bytes_and_ranges_of_them(self):
        url, span = self.pin_files({"a": pack(TEXT)})["a"], range(100_000, 100_100)
        self.web.stop()
        for answer in visit(self.ann, url), self.ann.get(url):
            self.assertServed(answer, TEXT)
            self.assertNotIn("Content-Encoding", answer.headers)
        self.assertServed(visit(self.ann, url, byte_range(span)), TEXT, span=span)
        self.assertGreater(self.row["bytes"], len(TEXT))

    def test_a_damaged_body_is_named_and_never_served(self):
        good = pack(TEXT)
        urls = self.pin_files({
            "cut": good[:len(good) // 2], "unended": good[:-8],
            "sum": good[:-8] + bytes(4) + good[-4:], "length": good[:-4] + bytes(4),
            "block": good[:10] + b"\x07" + good[11:], "noise": good[:10] + bytes(Seeded(5000))})
        self.assertIs(self.row["complete"], False)
        for url in urls.values():
            self.assertIn(url, self.printed)
            self.assertEqual(visit(self.ann, url).status, 404, url)

    def test_the_limit_on_bytes_counts_what_a_body_grows_to(self):
        urls = self.pin_files({"bomb": pack(bytes(50 * MIB)), "small": pack(b"small")},
                              "--max-bytes", "1M")
        self.assertIn(urls["bomb"], self.printed)
        self.assertLess(self.row["bytes"], MIB)
        self.assertServed(visit(self.ann, urls["small"]), b"small")

    def test_an_archive_stays_an_archive(self):
        archive = self.web.add("/data.tar.gz", pack(TEXT),
                               headers={"Content-Type": "application/gzip"})
        self.page("<a href=data.tar.gz></a>")
        self.pin(depth=1)
        self.assertHeld(self.ann, [archive])

    def test_a_body_that_is_cut_on_the_line_is_still_whole_in_the_end(self):
        self.page("<object data=a.txt></object>")
        file = publish(self.web, "/a.txt", pack(TEXT), PACKED)
        file.cut(len(file.body) // 2)
        self.pin()
        self.assertServed(visit(self.ann, file.url), TEXT)

    def test_a_rate_does_not_get_in_the_way(self):
        plain = bytes(Seeded(MIB)).hex().encode()
        url = self.pin_files({"a": pack(plain, 1)}, "--rate", "4M")["a"]
        self.assertServed(visit(self.ann, url), plain)

    def test_a_refresh_of_an_unchanged_page_costs_no_body_and_keeps_its_parts(self):
        picture = publish(self.web, "/a.png")
        page = self.page(pack(b"<img src=a.png>"), headers=PACKED, etag='W/"1-gzip"')
        self.pin()
        sent = page.bytes_sent
        self.ann.cli("pins", "--refresh", self.url)
        self.assertEqual((page.requests[-1].status, page.bytes_sent), (304, sent))
        self.assertHeld(self.ann, [picture])
