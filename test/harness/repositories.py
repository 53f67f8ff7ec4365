"""Tiny package repositories of six kinds, each on an Origin, under a path or at its top.

publish(name) adds a package, and returns the Resource of its file. As at the public repositories,
an index has a lifetime of some minutes, which a node must not rely on.
"""

import base64
import gzip
import hashlib
import io
import json
import tarfile
import zipfile

from .body import Seeded
from .origin import Resource, http_date

FOR_EVER = "max-age=31536000, immutable"


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def integrity(data):
    """As npm spells a hash."""
    return "sha512-" + base64.b64encode(hashlib.sha512(data).digest()).decode()


def _bytes(content):
    return content.encode() if isinstance(content, str) else content


def _zip(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    return buffer.getvalue()


def _tar(files, compression):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode=f"w:{compression}") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(_bytes(content))
            archive.addfile(member, io.BytesIO(_bytes(content)))
    return buffer.getvalue()


def _zstd(data):
    """One frame of blocks that are stored as they are (RFC 8878, 3.1.1)."""
    most = 1 << 17
    frame = [b"\x28\xb5\x2f\xfd\x00\x38"]
    for start in range(0, len(data), most):
        block, last = data[start:start + most], start + most >= len(data)
        frame += [(len(block) << 3 | last).to_bytes(3, "little"), block]
    return b"".join(frame)


def payload(name, size):
    """What the package of that name carries, in a file called payload.bin."""
    return bytes(Seeded(size, name))


class Index(Resource):
    """Text of 1 KB or more is sent with gzip to a client that accepts it, as nginx would."""

    def __init__(self, origin, path, body, kind):
        self._gzipped = Resource(origin, path, b"")
        super().__init__(origin, path, body, cache_control="max-age=600, public",
                         headers={"Content-Type": kind})

    def change(self, body=None, size=None):
        super().change(body, size)
        self._gzipped.change(gzip.compress(self.body, 6))

    def __call__(self, request):
        if len(self.body) < 1000 or self.headers["Content-Type"] == "application/gzip":
            return super().__call__(request)
        vary = self.headers.get("Vary", "")
        if "Accept-Encoding" not in vary:
            self.headers["Vary"] = f"{vary}, Accept-Encoding".lstrip(", ")
        if "gzip" not in (request.headers["Accept-Encoding"] or ""):
            return super().__call__(request)

        twin = self._gzipped
        twin.requests, twin.status = self.requests, self.status
        twin.cache_control, twin.etag = self.cache_control, f'W/"{sha256(self.body)}"'
        twin.headers = {**self.headers, "Content-Encoding": "gzip"}
        twin(request)


class Repository:
    """`url` is what a tool is configured with, without a last slash.

    files, indexes: the Resources, by name of package and by path.
    history: how many older versions of each package an index lists. None of them can be fetched.
    """

    history = 0

    def __init__(self, origin, prefix="", files_origin=None):
        self.origin, self.prefix, self.files_origin = origin, prefix, files_origin or origin
        self.url = origin.url(prefix)
        self.files, self.indexes, self.needs = {}, {}, {}

    def publish(self, name, size=20_000, content=None, needs=()):
        """Only PyPI and Npm heed `needs`, the names of the packages that this one depends on."""
        self.needs[name] = needs
        body = self.pack(name, content or payload(name, size))
        self.files[name] = self.files_origin.add(self.prefix + self.path(name), body,
                                                 cache_control=FOR_EVER)
        self.announce(name, body)
        return self.files[name]

    def replace(self, name, content):
        """Gives a package other contents under the same validator, and the index its new hash."""
        file = self.files[name]
        file.etag, file.modified = '"the same"', None
        file.change(self.pack(name, content))
        self.announce(name, file.body)

    def index(self, path, body, kind="application/json"):
        if path in self.indexes:
            self.indexes[path].change(body)
        else:
            self.indexes[path] = self.origin.route(
                self.prefix + path, Index(self.origin, self.prefix + path, body, kind))
        return self.indexes[path]

    def older(self, name):
        """The (version, SHA-256) of each of a package's older versions."""
        return [(f"0.{number}.0", sha256(f"{name} {number}".encode()))
                for number in range(self.history)]

    @property
    def file_bytes(self):
        return sum(file.bytes_sent for file in self.files.values())

    @property
    def index_bytes(self):
        return sum(index.bytes_sent for index in self.indexes.values())


class PyPI(Repository):
    """PEP 503, and with `speaks_json` PEP 691. Links are relative if the files are on its host."""

    JSON = "application/vnd.pypi.simple.v1+json"

    def __init__(self, origin, prefix="", files_origin=None, speaks_json=True):
        super().__init__(origin, prefix, files_origin)
        self.url += "/simple"
        self.speaks_json = speaks_json

    def path(self, name):
        return f"/packages/ab/{name}-1.0-py3-none-any.whl"

    def metadata(self, name):
        needs = "".join(f"Requires-Dist: {other}\n" for other in self.needs[name])
        return f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n{needs}".encode()

    def pack(self, name, content):
        info = f"{name}-1.0.dist-info"
        files = {f"{name}/payload.bin": content, f"{info}/METADATA": self.metadata(name),
                 f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"}
        record = "".join(f"{path},,\n" for path in [*files, f"{info}/RECORD"])
        return _zip({**files, f"{info}/RECORD": record})

    def announce(self, name, body):
        path, metadata = self.path(name), self.metadata(name)
        link = self.files[name].url if self.files_origin is not self.origin else f"../..{path}"
        filename = path.rpartition("/")[2]
        self.files_origin.add(f"{self.prefix}{path}.metadata", metadata, cache_control=FOR_EVER)
        older = [{"filename": filename.replace("-1.0-", f"-{version}-"),
                  "hashes": {"sha256": digest}, "requires-python": ">=3", "size": len(body),
                  "url": link.replace("-1.0-", f"-{version}-")}
                 for version, digest in self.older(name)]
        rows = "".join(f'<a href="{file["url"]}#sha256={file["hashes"]["sha256"]}" '
                       f'data-requires-python="&gt;=3">{file["filename"]}</a><br />\n'
                       for file in older)
        page = self.index(f"/simple/{name}/", (
            f'<!DOCTYPE html>\n<html><body>\n{rows}<a href="{link}#sha256={sha256(body)}" '
            f'data-requires-python="&gt;=3" data-core-metadata="sha256={sha256(metadata)}">'
            f"{filename}</a><br />\n</body></html>\n"), "text/html")
        if not self.speaks_json:
            return
        document = self.index(f"/simple/{name}/json", json.dumps({
            "files": [*older,
                      {"core-metadata": {"sha256": sha256(metadata)}, "filename": filename,
                       "hashes": {"sha256": sha256(body)}, "size": len(body), "url": link}],
            "meta": {"api-version": "1.1"}, "name": name, "versions": ["1.0"]}), self.JSON)
        page.headers["Vary"] = document.headers["Vary"] = "Accept"
        document.etag = f'"{sha256(document.body)}"'
        self.origin.route(f"{self.prefix}/simple/{name}/", lambda request: (
            document if self.JSON in (request.headers["Accept"] or "") else page)(request))


class Npm(Repository):
    """Its package "hashless" is announced with no hash."""

    def path(self, name):
        return f"/{name}/-/{name.rpartition('/')[2]}-1.0.0.tgz"

    def manifest(self, name):
        return {"name": name, "version": "1.0.0",
                "dependencies": dict.fromkeys(self.needs[name], "^1.0.0")}

    def pack(self, name, content):
        return _tar({"package/package.json": json.dumps(self.manifest(name)),
                     "package/payload.bin": content}, "gz")

    def announce(self, name, body):
        dist = {"tarball": self.files[name].url, "signatures": [{"sig": "}"}]}
        if name != "hashless":
            dist.update(shasum=hashlib.sha1(body).hexdigest(), integrity=integrity(body))
        older = {version: {**self.manifest(name), "version": version, "dist": {
            "tarball": dist["tarball"].replace("-1.0.0.", f"-{version}."),
            "integrity": integrity(digest.encode())}} for version, digest in self.older(name)}
        index = self.index(f"/{name.replace('/', '%2f')}", json.dumps({
            "name": name, "dist-tags": {"latest": "1.0.0"},
            "time": {"1.0.0": "2020-01-01T00:00:00.000Z"},
            "versions": {**older, "1.0.0": {**self.manifest(name), "dist": dist}}}))
        self.origin.route(f"{self.prefix}/{name.replace('/', '%2F')}", index)


class Conda(Repository):
    """One channel, "lab", under `url`. Its package "beta" is in the older format."""

    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self._records = {"packages": {}, "packages.conda": {}}

    def file_name(self, name):
        return f"{name}-1.0-0" + (".tar.bz2" if name == "beta" else ".conda")

    def path(self, name):
        return f"/lab/noarch/{self.file_name(name)}"

    def record(self, name):
        return {"name": name, "version": "1.0", "build": "0", "build_number": 0, "depends": [],
                "noarch": "generic", "subdir": "noarch"}

    def pack(self, name, content):
        path = f"share/{name}/payload.bin"
        paths = [{"_path": path, "path_type": "hardlink", "sha256": sha256(content),
                  "size_in_bytes": len(content)}]
        info = {"info/index.json": json.dumps(self.record(name)), "info/files": path + "\n",
                "info/paths.json": json.dumps({"paths": paths, "paths_version": 1})}
        if self.file_name(name).endswith(".tar.bz2"):
            return _tar({**info, path: content}, "bz2")
        return _zip({"metadata.json": json.dumps({"conda_pkg_format_version": 2}),
                     f"pkg-{name}-1.0-0.tar.zst": _zstd(_tar({path: content}, "")),
                     f"info-{name}-1.0-0.tar.zst": _zstd(_tar(info, ""))})

    def announce(self, name, body):
        file = self.file_name(name)
        self._records["packages.conda" if file.endswith(".conda") else "packages"][file] = {
            **self.record(name), "size": len(body), "sha256": sha256(body),
            "md5": hashlib.md5(body).hexdigest()}
        for version, digest in self.older(name):
            self._records["packages.conda"][f"{name}-{version}-0.conda"] = {
                **self.record(name), "version": version, "size": len(body), "sha256": digest}
        for subdir, records in ("noarch", self._records), ("linux-64", {}):
            self.index(f"/lab/{subdir}/repodata.json",
                       json.dumps({"info": {"subdir": subdir}, **records}))


class Cargo(Repository):
    """A sparse registry. Names have four letters or more."""

    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.index("/config.json", json.dumps(
            {"dl": self.files_origin.url(f"{self.prefix}/crates"), "api": self.url}, indent=2))

    def path(self, name):
        return f"/crates/{name}/1.0.0/download"

    def pack(self, name, content):
        return _tar({f"{name}-1.0.0/Cargo.toml": f'[package]\nname = "{name}"\nversion = "1.0.0"\n',
                     f"{name}-1.0.0/src/lib.rs": "", f"{name}-1.0.0/payload.bin": content}, "gz")

    def announce(self, name, body):
        self.index(f"/{name[:2]}/{name[2:4]}/{name}", "".join(json.dumps({
            "name": name, "vers": version, "deps": [], "cksum": digest, "features": {},
            "yanked": False}) + "\n" for version, digest in [
                *self.older(name), ("1.0.0", sha256(body))]), "text/plain")


class GoProxy(Repository):
    """Modules called lab.test/NAME. `sums` holds the lines of go.sum for each."""

    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.sums = {}

    def path(self, name):
        return f"/lab.test/{name}/@v/v1.0.0.zip"

    def pack(self, name, content):
        top = f"lab.test/{name}@v1.0.0"
        return _zip({f"{top}/go.mod": f"module lab.test/{name}\n", f"{top}/payload.bin": content,
                     f"{top}/{name}.go": f"package {name}\n"})

    def announce(self, name, body):
        module, go_mod = f"lab.test/{name}", f"module lab.test/{name}\n".encode()
        older = "".join(f"v{version}\n" for version, _ in self.older(name))
        self.index(f"/{module}/@v/list", older + "v1.0.0\n", "text/plain")
        self.index(f"/{module}/@v/v1.0.0.info", '{"Version":"v1.0.0"}')
        self.index(f"/{module}/@v/v1.0.0.mod", go_mod, "text/plain")
        with zipfile.ZipFile(io.BytesIO(body)) as archive:
            files = {path: archive.read(path) for path in archive.namelist()}
        self.sums[name] = (f"{module} v1.0.0 {self._h1(files)}\n"
                           f"{module} v1.0.0/go.mod {self._h1({'go.mod': go_mod})}\n")

    @staticmethod
    def _h1(files):
        listing = "".join(f"{sha256(files[path])}  {path}\n" for path in sorted(files))
        return "h1:" + base64.b64encode(hashlib.sha256(listing.encode()).digest()).decode()


class Debian(Repository):
    """The suite "lab", unsigned. A package is its payload alone, as it is only downloaded."""

    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self._stanzas, self._releases = {}, 0

    def path(self, name):
        return f"/pool/{name}_1.0_all.deb"

    def pack(self, name, content):
        return content

    def announce(self, name, body):
        self._releases += 1
        self._stanzas[name] = (
            f"Package: {name}\nVersion: 1.0\nArchitecture: all\nFilename: {self.path(name)[1:]}\n"
            f"Size: {len(body)}\nSHA256: {sha256(body)}\nDescription: x\n\n")
        plain = "".join(self._stanzas.values()).encode()
        lists = {"Packages": plain, "Packages.gz": gzip.compress(plain)}
        self.index(f"/dists/lab/main/binary-amd64/by-hash/SHA256/{sha256(lists['Packages.gz'])}",
                   lists["Packages.gz"], "application/gzip")
        self.index("/dists/lab/Release", (
            f"Suite: lab\nCodename: lab\nDate: {http_date(self._releases - 1000)}\n"
            "Acquire-By-Hash: yes\nArchitectures: amd64\nComponents: main\nSHA256:\n" + "".join(
                f" {sha256(text)} {len(text)} main/binary-amd64/{file}\n"
                for file, text in lists.items())), "text/plain")
