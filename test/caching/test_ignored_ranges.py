"""An origin that answers every range with the whole file is read once. So is one for aria2c."""

import harness
from harness.copies import SIZE, FourTestCase

OFFSETS = 2_400_000, 300_000, 1_700_000, 1_000_000


class Resuming(FourTestCase):
    def assertResumed(self, response, file, offset):
        """A server may answer a range with the whole."""
        span = range(offset, len(file.body)) if response.status == 206 else None
        self.assertServed(response, file, span=span)

    def resume(self, each, file, offsets, headers=None):
        def resume(n):
            asking = {"Range": f"bytes={offsets[n]}-", **(headers or {})}
            self.assertResumed(self.nodes[n].get(file.url, asking), file, offsets[n])

        each(resume, range(4))

    def check_one_copy(self, each, name, offsets=OFFSETS, asking=None, **options):
        file = self.publish(name, ranges=False, **options)
        self.resume(each, file, offsets, asking)
        self.assertCopies([file])

    def test_four_machines_resume_from_different_offsets(self):
        self.both_ways(self.check_one_copy, "tool_1_all.deb")
        self.both_ways(self.check_one_copy, "data.bin", offsets=sorted(OFFSETS))
        self.both_ways(self.check_one_copy, "tool_1_all.deb", offsets=(*OFFSETS[:3], 0),
                       asking={"If-Range": '"v1"'})

    def test_a_server_that_promises_ranges_and_ignores_them(self):
        self.both_ways(self.check_one_copy, "tool_1_all.deb", headers={"Accept-Ranges": "bytes"})

    def test_a_file_without_a_validator(self):
        self.both_ways(self.check_one_copy, "film", cache_control="max-age=600", etag=None,
                       modified=None)

    def test_one_machine_after_another_wants_the_next_part(self):
        file = self.publish("tool_1_all.deb", ranges=False)
        for node, start in zip(self.nodes, range(0, SIZE, SIZE // 4)):
            span = range(start, start + SIZE // 4)
            response = node.get(file.url, {"Range": f"bytes={start}-{span.stop - 1}"})
            self.assertServed(response, file, span=span if response.status == 206 else None)
        self.assertCopies([file])

    def test_what_one_connection_takes_over_from_another_is_no_saving(self):
        node, file = self.node(), self.publish("tool_1_all.deb", ranges=False)
        gate, first = file.hold(at=100_000), node.open(file.url)
        gate.wait_for_arrival()
        second = node.open(file.url, {"Range": "bytes=100000-"})
        first.close()
        gate.open()
        self.assertResumed(second, file, 100_000)
        self.assertLess(node.stats()["machine"]["bytes_saved"], SIZE // 5)

    def test_a_private_file_is_read_for_each(self):
        file = self.publish("tool_1_all.deb", ranges=False, cache_control="private")
        self.resume(harness.together, file, OFFSETS)
        self.assertGreaterEqual(file.bytes_sent, 4 * SIZE)


class SlowLine(harness.TestCase):
    """Offsets that the first machine will not reach for seconds are asked of the origin."""

    BUILDS = harness.NATIVE

    def test_three_machines_resume_far_ahead_of_the_one_that_has_begun(self):
        size, net = 5_000_000, self.lan()
        uplink = net.uplink(mbit=8)
        file = self.origin(uplink).add("/film", size=size, ranges=False)
        first, *others = self.room([net.host() for _ in range(4)], SpotCheckInterval=0)
        whole = first.open(file.url)
        whole.wait_for(size // 12)

        def resume(n):
            offset = size * (50, 80, 90)[n] // 100
            response = others[n].get(file.url, {"Range": f"bytes={offset}-"})
            span = range(offset, size) if response.status == 206 else None
            self.assertServed(response, file, span=span)

        harness.together(resume, range(3))
        self.assertServed(whole, file)
        self.assertLess(uplink.bytes_sent / size, 1.25, file.requests)


class Aria2(FourTestCase):
    """aria2c cuts no part smaller than 1 MiB, so four connections need a file of 8."""

    BUILDS = harness.NATIVE

    def check_one_copy(self, each, name="tool_1_all.deb", size=9_000_000, **options):
        file = self.publish(name, size=size, **options)

        def download(node):
            folder = self.folder()
            harness.run(harness.need("aria2c", "aria2"), "--no-conf", "-x4", "-s4", "-k1M",
                        "--file-allocation=none", "--async-dns=false", "--max-tries=1",
                        f"--http-proxy={node.url()}", "-d", folder, "-o", "file", file.url)
            self.assertTrue((folder / "file").read_bytes() == file.body, "aria2c got wrong bytes")

        harness.need("aria2c", "aria2")
        each(download, self.nodes)
        self.assertCopies([file], 1.2)

    def test_with_ranges(self):
        self.both_ways(self.check_one_copy)
        self.both_ways(self.check_one_copy, "data.bin", SIZE)

    def test_without_ranges(self):
        self.both_ways(self.check_one_copy, ranges=False)
        self.both_ways(self.check_one_copy, "data.bin", SIZE, ranges=False)
