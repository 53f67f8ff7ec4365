"""Debian's apt on four machines, against a repository that changes."""

import gzip
import hashlib
import random
import time

import harness
from harness import http_date, together
from harness.apt import AptRoot

BUILDS = harness.NATIVE

# The "+" and "~" are there because apt escapes them in URLs, and caches have got that wrong.
PACKAGES = {"alpha": 900_000, "libbeta++": 300_000, "gamma": 40_000, "delta": 2_000}


class Repository:
    """Served as Apache would: validators, an old Last-Modified, and no lifetime."""

    def __init__(self, origin):
        self.origin, self.resources, self.debs, self.releases = origin, {}, {}, 0

    def put(self, path, body):
        if path in self.resources:
            self.resources[path].change(body)
        else:
            escaped = path.replace("+", "%2b").replace("~", "%7e")
            self.resources[path] = self.origin.add(f"/debian/{escaped}", body, cache_control=None)

    def release(self, version, names):
        """Publishes a version of some packages, and new indexes."""
        for name in names:
            path = f"pool/{name}_{version}_all.deb"
            body = random.Random(path).randbytes(PACKAGES[name])
            self.debs[name] = version, path, body
            self.put(path, body)
        index = "".join(
            f"Package: {name}\nVersion: {version}\nArchitecture: all\nFilename: {path}\n"
            f"Size: {len(body)}\nSHA256: {hashlib.sha256(body).hexdigest()}\nDescription: x\n\n"
            for name, (version, path, body) in self.debs.items()).encode()
        lists = {"Packages": index, "Packages.gz": gzip.compress(index)}
        self.put("dists/lab/main/binary-amd64/Packages.gz", lists["Packages.gz"])
        self.releases += 1
        self.put("dists/lab/Release", (
            f"Suite: lab\nCodename: lab\nDate: {http_date(self.releases - 1000)}\n"
            "Architectures: amd64\nComponents: main\nSHA256:\n" + "".join(
                f" {hashlib.sha256(body).hexdigest()} {len(body)} main/binary-amd64/{name}\n"
                for name, body in lists.items())).encode())


def upgrade(apt):
    for done in apt.get("update"), apt.get("download", *PACKAGES):
        assert not done.stderr and "Err:" not in done.stdout, done.stdout + done.stderr


class FourMachines(harness.TestCase):
    def setUp(self):
        self.repository = Repository(self.origin())
        source = f"{self.repository.origin.url('/debian')} lab main"
        self.alone = AptRoot(self.folder(), source)
        self.machines = [AptRoot(self.folder(), source, node) for node in self.room(4)]

    def check_upgrade(self, each):
        """The room costs the origin what one machine without a cache does."""
        origin = self.repository.origin
        start = origin.bytes_sent
        upgrade(self.alone)
        needed = origin.bytes_sent - start
        each(upgrade, self.machines)
        self.assertLessEqual(origin.bytes_sent - start - needed, 1.02 * needed, origin.requests)
        for machine in self.machines:
            for _, path, body in self.repository.debs.values():
                self.assertTrue((machine.downloads / path[len("pool/"):]).read_bytes() == body)

    def check_story(self, each):
        self.repository.release("1.0", PACKAGES)
        self.check_upgrade(each)
        self.repository.release("1.1~rc1", ["alpha", "libbeta++"])
        self.check_upgrade(each)

    def test_one_after_another(self):
        self.check_story(lambda function, machines: list(map(function, machines)))

    def test_all_at_once(self):
        self.check_story(together)


class Indexes(harness.TestCase):
    def test_an_index_is_checked_every_time_and_its_body_comes_from_the_room(self):
        origin, room = self.origin(), self.room(3)
        for name in ("InRelease", "Release", "Packages.xz", "repomd.xml", "core.db",
                     "APKINDEX.tar.gz"):
            with self.subTest(name):
                index = origin.add(f"/repo/{name}", size=50_000, cache_control=None)
                self.assertServed(room[0].get(index.url), index, "origin")
                self.assertServed(room[1].get(index.url), index, "peer")
                time.sleep(0.01)  # peers tell which version is newer by the millisecond
                index.change()
                for node in reversed(room):
                    self.assertServed(node.get(index.url), index)
                self.assertEqual([request.status for request in index.requests],
                                 [200, 304, 200, 304, 304])
