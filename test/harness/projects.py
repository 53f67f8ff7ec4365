"""Projects of a real size, each of which fills a Mirror with what it needs.

npm's is real: test/bench/vite, with the registry's own documents and tarballs. The others are
generated, with packages and indexes of mixed sizes.

A project has `url`, for a Tool's settings; begin(user), which returns the user's command; and
installed(user), which is equal for two users only if they have the same packages.
"""

import base64
import hashlib
import itertools
import json
import random
import shutil
import subprocess
import urllib.parse

from . import repositories
from .mirror import npm_install
from .program import ROOT, need
from .repositories import sha256


class _Generated:
    """Mixed into a Repository. SIZES and HISTORIES are dealt out to the packages in turn."""

    SIZES = 12_000, 250_000, 25_000, 60_000, 500_000, 120_000, 30_000, 1_500_000, 60_000, 3_000_000
    HISTORIES = 30, 120, 60, 500, 40, 250, 3000
    COUNT, SECOND_HOST = 30, False

    def __init__(self, mirror):
        super().__init__(mirror.site, files_origin=mirror.files if self.SECOND_HOST else None)
        self.names = [f"pack{number}" for number in range(self.COUNT)]
        self.wanted = self.names[:5]
        for number, (name, size, self.history) in enumerate(zip(
                self.names, itertools.cycle(self.SIZES), itertools.cycle(self.HISTORIES))):
            self.publish(name, size, needs=self.names[3 * number + 5:3 * number + 8])

    def index(self, path, body, kind=None):
        return self.origin.add(path, body)

    def begin(self, user):
        return user.command(self.wanted)

    def installed(self, user):
        payloads = set(map(sha256, user.payloads()))
        assert len(payloads) == self.COUNT, f"{len(payloads)} packages of {self.COUNT}"
        return payloads, user.lock()


class Python(_Generated, repositories.PyPI):
    SECOND_HOST = True


class Go(_Generated, repositories.GoProxy):
    HISTORIES = 10, 30, 100

    def begin(self, user):
        return user.command(self.names)  # a go.mod lists the indirect ones too


class Rust(_Generated, repositories.Cargo):
    SIZES = 8_000, 80_000, 15_000, 25_000, 250_000, 40_000, 12_000, 60_000, 30_000, 750_000
    HISTORIES = 10, 40, 20, 120, 15, 60, 300
    COUNT, SECOND_HOST = 100, True

    def announce(self, name, body):
        def line(version, digest, needs):
            return json.dumps({
                "name": name, "vers": version, "cksum": digest, "features": {}, "yanked": False,
                "deps": [{"name": other, "req": wanted, "features": [], "optional": False,
                          "default_features": True, "target": None, "kind": "normal"}
                         for other, wanted in needs]}, separators=(",", ":")) + "\n"

        chance = random.Random(name)
        once = chance.sample(self.names, 5)
        lines = [line(*older, [(other, f"^0.{chance.randrange(9)}") for other in once])
                 for older in self.older(name)]
        lines.append(line("1.0.0", sha256(body), [(other, "^1") for other in self.needs[name]]))
        self.index(f"/{name[:2]}/{name[2:4]}/{name}", "".join(lines))


def _zstd(data):
    return subprocess.run([need("zstd"), "-c", f"--stream-size={len(data)}"], input=data,
                          stdout=subprocess.PIPE, check=True).stdout


def _msgpack(value):
    """Always in the forms with 32 bits."""
    if isinstance(value, int):
        return b"\xce" + value.to_bytes(4, "big")
    if isinstance(value, dict):
        tag, body = b"\xdf", b"".join(map(_msgpack, itertools.chain(*value.items())))
    elif isinstance(value, list):
        tag, body = b"\xdd", b"".join(map(_msgpack, value))
    else:
        tag, body = (b"\xdb", value.encode()) if isinstance(value, str) else (b"\xc6", value)
    return tag + len(value).to_bytes(4, "big") + body


class Conda(_Generated, repositories.Conda):
    """The channel has its index whole, with zstd, and in shards. The client chooses."""

    OTHER_NAMES, OTHER_VERSIONS = 10_000, 10

    def __init__(self, mirror):
        self._shards = {}
        super().__init__(mirror)
        hashes = {name: self._write_shard(records) for name, records in self._shards.items()}
        self.history = self.OTHER_VERSIONS
        for name in (f"other{number}" for number in range(self.OTHER_NAMES)):
            self._shards[name] = self._older_records(name)
            hashes[name] = hashlib.sha256(name.encode()).digest()  # nobody asks for this shard
        records = {file: record for shard in self._shards.values()
                   for file, record in shard.items()}
        self._write_indexes("noarch", records, hashes)
        self._write_indexes("linux-64", {}, {})

    def record(self, name):
        return {**super().record(name), "depends": list(self.needs.get(name, ()))}

    def announce(self, name, body):
        self._shards[name] = {**self._older_records(name), self.file_name(name): {
            **self.record(name), "size": len(body), "sha256": sha256(body),
            "md5": hashlib.md5(body).hexdigest()}}

    def _older_records(self, name):
        return {f"{name}-{version}-0.conda": {
            **self.record(name), "version": version, "size": int(digest[:5], 16), "sha256": digest,
            "md5": hashlib.md5(digest.encode()).hexdigest()}
            for version, digest in self.older(name)}

    def _write_shard(self, records):
        shard = _zstd(_msgpack({"packages": {}, "packages.conda": records}))
        self.index(f"/lab/noarch/{sha256(shard)}.msgpack.zst", shard)
        return hashlib.sha256(shard).digest()

    def _write_indexes(self, subdir, records, hashes):
        whole = json.dumps({"info": {"subdir": subdir}, "packages": {}, "packages.conda": records})
        self.index(f"/lab/{subdir}/repodata.json", whole)
        self.index(f"/lab/{subdir}/repodata.json.zst", _zstd(whole.encode()))
        self.index(f"/lab/{subdir}/repodata_shards.msgpack.zst", _zstd(_msgpack({
            "info": {"subdir": subdir, "base_url": "", "shards_base_url": ""},
            "version": 1, "shards": hashes})))


class Vite:
    """Installed with no lock file, so the tool reads every package's document."""

    SOURCE, KEPT = ROOT / "test" / "bench" / "vite", ROOT / ".build" / "vite"

    def __init__(self, mirror):
        self.url = mirror.site.url("")
        for path, body in self._downloads():
            if path.endswith(".tgz"):
                mirror.site.add(path, body)
                mirror.site.add(path.replace("/-/", "/"), body)  # where Verdaccio keeps it
                continue
            document = json.loads(body)
            for version in document["versions"].values():
                dist = version["dist"]
                dist["tarball"] = self.url + urllib.parse.urlsplit(dist["tarball"]).path
            mirror.site.add(f"{path}/package.json", json.dumps(document, separators=(",", ":")))

    def _downloads(self):
        """The (path, body) of all that npm fetched for the project, from a cache made once."""
        project, cache = self.KEPT / "project", self.KEPT / "cache"
        if not (project / "package-lock.json").exists():
            shutil.copytree(self.SOURCE, project, dirs_exist_ok=True)
            npm_install(project, "--cache", cache, "--omit-lockfile-registry-resolved=false")
        for bucket in cache.glob("_cacache/index-v5/*/*/*"):
            entry = json.loads(bucket.read_text().splitlines()[-1].partition("\t")[2])
            if url := entry.get("metadata", {}).get("url"):
                kind, _, digest = entry["integrity"].partition("-")
                name = base64.b64decode(digest).hex()
                file = cache / "_cacache" / "content-v2" / kind / name[:2] / name[2:4] / name[4:]
                yield urllib.parse.unquote(urllib.parse.urlsplit(url).path), file.read_bytes()

    def begin(self, user):
        shutil.copytree(self.SOURCE, user.project, dirs_exist_ok=True)
        return f"{type(user).__name__.lower()} install"

    def installed(self, user):
        """Every package's name and version, and the lock file."""
        places = ("**/node_modules/[!.@]*/package.json", "**/node_modules/@*/*/package.json")
        manifests = (json.loads(file.read_text())
                     for place in places for file in user.project.glob(place))
        return {(each.get("name"), each.get("version")) for each in manifests}, user.lock()


class LockedVite(Vite):
    """Installed by `npm ci`, which reads no index."""

    def begin(self, user):
        super().begin(user)
        lock = json.loads((self.KEPT / "project" / "package-lock.json").read_text())
        for package in lock["packages"].values():
            if "resolved" in package:
                package["resolved"] = self.url + urllib.parse.urlsplit(package["resolved"]).path
        user.write("project/package-lock.json", json.dumps(lock, indent=2))
        return "npm ci"
