"""The routes for package tools: each machine gets its own indexes, and package files are shared."""

import contextlib
import gzip
import json
import re
import urllib.parse

from harness import CutShort, faults, repositories, wait_until
from harness.repositories import sha256
from harness.tls import UNLISTED, TlsTestCase, authority, mapped

PIP, NPM = {"User-Agent": "pip/26.2"}, {"User-Agent": "npm/11.0.0 node/v20.0.0"}
PNPM = {"User-Agent": "pnpm/10.0.0 npm/? node/v20.0.0 linux x64"}
GENUINE, FORGED = (repositories.payload(name, 300_000) for name in ("genuine", "forged"))
KINDS = [("npm", repositories.Npm, PNPM["User-Agent"]), ("conda", repositories.Conda, "conda/26.7"),
         ("go", repositories.GoProxy, "Go-http-client/1.1"),
         ("apt", repositories.Debian, "Debian APT-HTTP/1.3 (2.6.2)")]


def npm_asking_for(file):
    return {**NPM, "pacote-integrity": repositories.integrity(file.body)}


class Indexes(TlsTestCase):
    def test_each_machine_asks_the_origin_every_time_and_takes_none_from_a_peer(self):
        for route in "pypi", "npm", "conda", "cargo", "go", "apt":
            with self.subTest(route):
                index = self.unlisted.add(f"/{route}/index", size=50_000)
                for node in self.ann, self.bob, self.ann:
                    self.assertServed(node.get(mapped(index.url, route)), index)
                    faults.settle(node)
                index.change()
                self.assertServed(self.bob.get(mapped(index.url, route)), index)
                self.assertStatuses(index, 200, 200, 304, 200)

    def test_a_listed_hosts_index_is_checked_and_its_body_comes_from_the_room(self):
        index = self.web.add("/lab/noarch/repodata.json", size=50_000)
        for node in self.ann, self.bob:
            self.assertServed(node.get(mapped(index.url, "conda")), index)
        self.assertStatuses(index, 200, 304)

    def test_a_client_without_gzip_gets_a_plain_one_whoever_asked_before(self):
        for route, kind, path in [("npm", repositories.Npm, "/alpha"),
                                  ("pypi", repositories.PyPI, "/simple/alpha/")]:
            mirror = kind(self.unlisted, f"/{route}")
            mirror.history = 100
            mirror.publish("alpha")
            for coding in "gzip", "identity", "gzip":
                with self.subTest(route=route, coding=coding):
                    page = self.ann.get(mapped(mirror.indexes[path].url, route),
                                        {"Accept-Encoding": coding})
                    gzipped = coding == page.headers["Content-Encoding"] == "gzip"
                    text = gzip.decompress(page.body) if gzipped else page.body
                    self.assertIn(b"alpha-0.99.0", text)

    def test_cargo_is_told_to_get_its_files_from_the_node(self):
        repositories.Cargo(self.unlisted, files_origin=self.web)
        config = json.loads(self.ann.get(mapped(self.unlisted.url("/config.json"), "cargo")).text)
        self.assertEqual(config["dl"], self.ann.url(mapped(self.web.url("/crates"), "cargo"))
                         + "/{crate}/{version}/sha256-{sha256-checksum}/download")
        self.assertEqual(config["api"], self.unlisted.url(""))


class CheckedByTheTool(TlsTestCase):
    def test_a_package_file_is_shared(self):
        for route, kind, agent in KINDS:
            with self.subTest(route):
                file = kind(self.unlisted, f"/{route}").publish("alpha")
                for node, source in (self.ann, "origin"), (self.bob, "peer"):
                    response = node.get(mapped(file.url, f"checks/{route}"), {"User-Agent": agent})
                    self.assertServed(response, file, source)

    def test_a_clients_name_alone_gets_it_nothing_from_a_peer(self):
        for route, kind, agent in KINDS[:-1]:
            with self.subTest(route):
                file = kind(self.unlisted, f"/{route}").publish("alpha")
                for node, gate in (self.ann, f"checks/{route}"), (self.bob, route):
                    response = node.get(mapped(file.url, gate), {"User-Agent": agent})
                    self.assertServed(response, file, "origin")

    def test_after_a_failure_nothing_comes_from_a_peer_and_what_was_refused_is_dropped(self):
        refused, other = (repositories.Npm(self.unlisted).publish(name) for name in ("a", "b"))
        for node, gate, file, source in [
                (self.ann, "checks", refused, "origin"), (self.ann, "checks", other, "origin"),
                (self.bob, "checks", refused, "peer"), (self.bob, "rechecks", refused, "origin"),
                (self.bob, "rechecks", other, "origin"), (self.ann, "checks", other, "local"),
                (self.ann, "checks", refused, "peer")]:
            self.assertServed(node.get(mapped(file.url, f"{gate}/npm"), PNPM), file, source)
            faults.settle(node)

    def test_a_client_that_checks_nothing_gets_no_peers_bytes(self):
        file = repositories.Npm(self.unlisted).publish("alpha")
        file.etag, file.modified = '"the same"', None
        for node, source in (self.ann, "origin"), (self.bob, "peer"):
            self.assertServed(node.get(mapped(file.url, "checks/npm"), PNPM), file, source)
        file.change()  # so what Ann gave to Bob was a lie
        for route, agent in [("npm", "got (https://github.com/sindresorhus/got)"),
                             ("npm", "curl/7.88.1"), ("npm", NPM["User-Agent"]),
                             ("https", PNPM["User-Agent"])]:
            with self.subTest(route=route, agent=agent):
                response = self.bob.get(mapped(file.url, f"checks/{route}"), {"User-Agent": agent})
                self.assertServed(response, file)


class Logins(TlsTestCase):
    def test_an_answer_to_a_field_that_may_be_a_key_is_not_shared(self):
        for origin, route in (self.unlisted, "npm"), (self.web, "https"):
            for field in "Authorization", "PRIVATE-TOKEN", "X-Api-Key", "X-Made-Up":
                with self.subTest(route=route, field=field):
                    file = repositories.Npm(origin, f"/{field}").publish("alpha")
                    path, asking = mapped(file.url, route), npm_asking_for(file)
                    self.assertServed(self.ann.get(path, {**asking, field: "ann"}), file)
                    self.assertEqual(file.requests[0].headers[field], "ann")
                    file.status = 403
                    for node in self.bob, self.ann:
                        self.assertEqual(node.get(path, asking).status, 403)

    def test_a_tool_that_must_log_in_is_sent_to_the_real_address(self):
        index = self.unlisted.add("/alpha?a=1", status=401)
        response = self.ann.get(mapped(index.url, "npm"), NPM)
        self.assertEqual((response.status, response.headers["Location"]), (307, index.url))

    def test_so_is_one_that_may_trust_a_certificate_which_the_node_does_not(self):
        origin = self.tls_origin(context=authority("a stranger").context())
        response = self.ann.get(mapped(origin.url("/alpha"), "npm"), NPM)
        self.assertEqual((response.status, response.headers["Location"]),
                         (307, origin.url("/alpha")))
        self.assertEqual(origin.requests, [])


class KnownHashes(TlsTestCase):
    """The hash comes with the request: in a field, or in the path."""

    def tarball(self, body):
        return self.unlisted.url("/alpha/-/alpha-1.0.0.tgz"), "npm", "", {
            **NPM, "pacote-integrity": repositories.integrity(body)}

    def crate(self, body):
        return (self.unlisted.url("/crates/alpha/1.0.0/download"), "cargo",
                f"sha256-{sha256(body)}/", {"User-Agent": "cargo/1.95.0"})

    def shard(self, body):
        return (self.unlisted.url(f"/lab/noarch/shards/{sha256(body)}.msgpack.zst"), "conda", "",
                {"User-Agent": "conda/26.7"})

    def list_by_hash(self, body):
        return (self.unlisted.url(f"/dists/lab/main/by-hash/SHA256/{sha256(body)}"), "apt", "",
                {"User-Agent": "Debian APT-HTTP/1.3 (2.6.2)"})

    def publish(self, kind, body):
        return self.unlisted.add(urllib.parse.urlsplit(kind(body)[0]).path, body, modified=None,
                                 etag='"the same"', cache_control=repositories.FOR_EVER)

    def ask(self, node, kind, body):
        """As a tool that expects this body."""
        url, route, hash_folder, headers = kind(body)
        folder, _, name = mapped(url, route).rpartition("/")
        return node.get(f"{folder}/{hash_folder}{name}", headers)

    def test_the_file_is_shared(self):
        for kind in self.tarball, self.crate, self.shard, self.list_by_hash:
            with self.subTest(kind.__name__):
                self.publish(kind, GENUINE)
                for node, source in (self.ann, "origin"), (self.bob, "peer"), (self.bob, "local"):
                    self.assertServed(self.ask(node, kind, GENUINE), GENUINE, source)

    def test_a_peers_wrong_copy_is_dropped_for_the_origins(self):
        for kind in self.tarball, self.crate:
            with self.subTest(kind.__name__):
                file, before = self.publish(kind, FORGED), faults.counters(self.ann)["served_bytes"]
                self.assertServed(self.ask(self.ann, kind, FORGED), FORGED)
                file.change(GENUINE)
                self.assertServed(self.ask(self.bob, kind, GENUINE), GENUINE, "origin")
                wait_until(lambda: faults.counters(self.ann)["served_bytes"] > before, "Ann's lie")
                for node in self.bob, self.ann:
                    self.assertServed(self.ask(node, kind, GENUINE), GENUINE)

    def test_a_file_that_belies_its_name_does_not_spread(self):
        for kind in self.shard, self.list_by_hash:
            with self.subTest(kind.__name__):
                file = self.publish(kind, GENUINE)
                file.change(FORGED)
                with contextlib.suppress(CutShort, ConnectionError):
                    self.ask(self.ann, kind, GENUINE)
                file.change(GENUINE)
                for node in self.bob, self.ann:
                    self.assertServed(self.ask(node, kind, GENUINE), GENUINE)

    def test_npm_without_a_hash_gets_nothing_from_a_peer(self):
        file = repositories.Npm(self.unlisted).publish("alpha")
        self.assertServed(self.ann.get(mapped(file.url, "npm"), npm_asking_for(file)), file)
        self.assertServed(self.bob.get(mapped(file.url, "npm"), NPM), file, "origin")

    def test_a_public_redirect_to_a_private_signed_address_is_shared(self):
        blob = self.unlisted.add("/blob", size=300_000, cache_control="private, max-age=0")
        self.unlisted.route("/alpha/-/alpha-1.0.0.tgz", lambda request: request.reply(302, {
            "Cache-Control": "public, max-age=600",
            "Location": f"{blob.url}?ticket={len(self.unlisted.requests)}"}))
        for node in self.ann, self.bob:
            self.assertServed(self.ask(node, self.tarball, bytes(blob.body)), blob)
        self.assertEqual(blob.bytes_sent, len(blob.body))


class CheckedByTheNode(TlsTestCase):
    def setUp(self):
        super().setUp()
        self.index = repositories.PyPI(self.unlisted, "/a", self.tls_origin(ip=UNLISTED))

    def links(self, node, name, accept="text/html"):
        """The paths at the node to which a project's page leads, as pip would send them."""
        path = mapped(f"{self.index.url}/{name}/", "pypi")
        page = node.get(path, {**PIP, "Accept": accept, "Accept-Encoding": "gzip"})
        text = (gzip.decompress if page.headers["Content-Encoding"] else bytes)(page.body).decode()
        links = (re.findall(r'href="([^"#]*)', text) if accept == "text/html" else
                 [file["url"] for file in json.loads(text)["files"]])
        links = [urllib.parse.urljoin(node.url(path), link) for link in links]
        for link in links:
            self.assertTrue(link.startswith(node.url("/pypi/")), link)
        return [urllib.parse.quote(link.removeprefix(node.url())) for link in links]

    def test_links_of_every_form_lead_to_a_shared_file(self):
        for place, index in enumerate([self.index, repositories.PyPI(self.unlisted, "/b")]):
            for name, accept in (f"page{place}", "text/html"), (f"json{place}", index.JSON):
                with self.subTest(name):
                    self.index, file = index, index.publish(name)
                    for node, source in (self.ann, "origin"), (self.bob, "peer"):
                        [link] = self.links(node, name, accept)
                        self.assertServed(node.get(link, PIP), file, source)
                        self.assertServed(node.get(f"{link}.metadata", PIP), index.metadata(name))

    def test_a_long_page_is_rewritten_to_its_end(self):
        url = self.index.files_origin.url
        self.index.index("/simple/long/", "".join(
            f'<a href="{url(f"/long-{number}.tar.gz")}#sha256={number:064x}">long</a>\n'
            for number in range(5000)), "text/html")
        for number, link in zip(range(5000), self.links(self.ann, "long"), strict=True):
            self.assertRegex(link, f"{number:064x}/long-{number}.tar.gz$")

    def test_text_in_a_json_index_is_not_taken_for_its_structure(self):
        url = self.index.files_origin.url
        reasons = ["{", "}", 'a "url": "b" \\', "]}", '"sha256": "%064x"' % 99, "\u00e9\n"]
        files = [{"yanked": reason, "url": url(f"/odd-{number}.tar.gz"),
                  "core-metadata": {"sha256": "f" * 64}, "hashes": {"sha256": f"{number:064x}"}}
                 for number, reason in enumerate(reasons)]
        files[::2] = [dict(reversed(file.items())) for file in files[::2]]
        self.index.index("/simple/odd/", json.dumps({"files": files}), self.index.JSON)
        links = self.links(self.ann, "odd", self.index.JSON)
        for number, link in zip(range(len(files)), links, strict=True):
            self.assertRegex(link, f"{number:064x}/odd-{number}.tar.gz$")

    def test_a_peers_lie_becomes_a_fetch_from_the_origin(self):
        file, before = self.index.publish("alpha"), faults.counters(self.ann)["served_bytes"]
        for node, content in (self.ann, "forged"), (self.bob, "genuine"):
            self.index.replace("alpha", repositories.payload(content, 300_000))
            [link] = self.links(node, "alpha")
            self.assertServed(node.get(link, PIP), file, "origin")
        self.assertGreater(faults.counters(self.ann)["served_bytes"], before)

    def test_a_file_without_a_hash_is_not_shared(self):
        file = self.index.files_origin.add("/bare-1.0.tar.gz")
        self.index.index("/simple/bare/", f'<a href="{file.url}">bare</a>', "text/html")
        for node in self.ann, self.bob:
            self.assertServed(node.get(mapped(file.url, "pypi"), PIP), file, "origin")
