"""Never worse than no cache, with servers and clients that were not written for these tests.

Each client does its work twice, direct and through a node that has never seen the site. It must
get the same statuses and bodies, and the server may send at most 2% more, heads included.
"""

import base64
import gzip
import hashlib
import logging
import os
import random
import re
import shutil
import unittest
from pathlib import Path

import harness
from harness import http_date, need, run
from harness.apt import AptRoot
from harness.browser import Browser
from harness.line import wait_until_idle
from harness.stock import StockServer, Tap

BUILDS = harness.NATIVE

DOCUMENTATION = Path("/usr/share/doc/python-itsdangerous-doc/html")
PAGES = "index.html", "concepts.html", "serializer.html", "changes.html", "missing.html"
PACKAGES = {"alpha": 600_000, "libbeta++": 40_000}
MARGIN = 1.02


def make_site(folder):
    """The documentation in docs/, and an apt repository in debian/. All is a month old."""
    if not DOCUMENTATION.is_dir():
        raise unittest.SkipTest(f"needs {DOCUMENTATION}, from Debian's python-itsdangerous-doc")
    shutil.copytree(DOCUMENTATION, folder / "docs")
    files, index = {}, ""
    for name, size in PACKAGES.items():
        path, body = f"{name}_1.0_all.deb", random.Random(name).randbytes(size)
        files[path] = body
        index += (f"Package: {name}\nVersion: 1.0\nArchitecture: all\nFilename: ./{path}\n"
                  f"Size: {size}\nSHA256: {hashlib.sha256(body).hexdigest()}\nDescription: x\n\n")
    lists = {"Packages": index.encode(), "Packages.gz": gzip.compress(index.encode())}
    release = f"Date: {http_date(-86400)}\nSHA256:\n" + "".join(
        f" {hashlib.sha256(body).hexdigest()} {len(body)} {name}\n" for name, body in lists.items())
    (folder / "debian").mkdir()
    for name, body in {**files, **lists, "Release": release.encode()}.items():
        (folder / "debian" / name).write_bytes(body)
    for path in folder, *folder.rglob("*"):
        path.chmod(0o755)
        os.utime(path, (path.stat().st_mtime - 30 * 86400,) * 2)
    return folder


def digest(body):
    return hashlib.sha1(body).hexdigest()


def digests(folder):
    return {str(path.relative_to(folder)): digest(path.read_bytes())
            for path in folder.rglob("*") if path.is_file()}


class Twins:
    """The stories. Each returns what its client got, given the node to use or None."""

    @classmethod
    def setUpClass(cls):
        lab = harness.Lab()
        cls.addClassCleanup(lab.close)
        cls.site = make_site(lab.folder())
        cls.web = lab.own(Tap(StockServer(lab, cls.SERVER, lab.lan().host(), cls.site), lab.port()))

    def compare(self, story):
        """Returns what the client got."""
        node, results, costs = self.node(), [], []
        for proxy in None, node:
            before = self.web.bytes_sent
            results.append(story(proxy))
            wait_until_idle([node])
            costs.append(self.web.bytes_sent - before)
        logging.info("---- the server sent %d bytes direct, and %d to the node", *costs)
        self.maxDiff = None
        self.assertEqual(*results)
        self.assertLessEqual(costs[1], MARGIN * costs[0])
        self.assertGreater(node.stats()["machine"]["uplink_bytes"], 0, "the node was not used")
        return results[0]

    def test_chromium(self):
        def story(proxy):
            browser, got = Browser(self.folder(), proxy=proxy), {}
            try:
                for page in PAGES:
                    browser.load(self.web.url(f"/docs/{page}"))
                    got.update(self.resources(browser))
            finally:
                browser.close()
            return got

        got = self.compare(story)
        self.assertEqual(got[self.web.url("/docs/missing.html")][0], 404)
        self.assertEqual(got[self.web.url("/docs/_static/jquery.js")],
                         (200, digest((self.site / "docs/_static/jquery.js").read_bytes())))

    def resources(self, browser):
        """The status and body of the page and of its parts, without asking the server again."""
        statuses = browser.evaluate("""Object.fromEntries(performance.getEntries()
            .filter(entry => entry.responseStatus).map(e => [e.name, e.responseStatus]))""")
        tree = browser.call("Page.getResourceTree")["frameTree"]
        for url in tree["frame"]["url"], *(part["url"] for part in tree["resources"]):
            body = browser.call("Page.getResourceContent", frameId=tree["frame"]["id"], url=url)
            decode = base64.b64decode if body["base64Encoded"] else str.encode
            yield url, (statuses[url], digest(decode(body["content"])))

    def curl(self, proxy, paths, *options):
        folder = self.folder()
        words = [word for number, path in enumerate(paths)
                 for word in (self.web.url(path), "-o", folder / str(number))]
        done = run(need("curl"), "-qsS", "--proxy", proxy.url() if proxy else "",
                   "-w", "%{http_code} ", *options, *words)
        return done.stdout.split(), digests(folder)

    def test_curl(self):
        files = sorted(f"/{path.relative_to(self.site)}" for path in self.site.glob("docs/**/*.*"))
        paths = [*files, "/docs", "/docs/", "/docs/_static/", "/docs/missing.html"]
        for options in [], ["--compressed"]:
            with self.subTest(options):
                statuses, _ = self.compare(lambda proxy: self.curl(proxy, paths, *options))
                self.assertEqual(statuses[:len(files) + 2], ["200"] * len(files) + ["301", "200"])

    def test_curl_with_a_compressed_page(self):
        """Alone, since the site's pictures and scripts would hide most of a loss."""
        page = "/docs/serializer.html"
        self.assertEqual(self.compare(lambda proxy: self.curl(proxy, [page], "--compressed")),
                         (["200"], {"0": digest((self.site / page[1:]).read_bytes())}))

    def test_a_second_machine_gets_a_compressed_page_from_the_first(self):
        url, asked = self.web.url("/docs/serializer.html"), {"Accept-Encoding": "gzip"}
        ann, bob = self.room(2)
        first = ann.get(url, asked)
        self.assertServed(bob.get(url, asked), first.body, "peer")

    def test_wget(self):
        def story(proxy):
            folder = self.folder()
            done = run(need("wget"), "--no-config", "--recursive", "--no-parent", "-nH", "-S",
                       self.web.url("/docs/"), cwd=folder, check=False,
                       env={"LC_ALL": "C", "http_proxy": proxy.url() if proxy else ""})
            return done.returncode, re.findall(r"HTTP/1\.1 (\d+)", done.stderr), digests(folder)

        self.assertEqual(self.compare(story)[2]["docs/signer.html"],
                         digest((self.site / "docs/signer.html").read_bytes()))

    def test_apt(self):
        def story(proxy):
            apt = AptRoot(self.folder(), f"{self.web.url('/debian')} ./", proxy)
            said = "".join(apt.get("-o", "Debug::Acquire::http=1", *words).stderr
                           for words in (["update"], ["download", *PACKAGES]))
            return (sorted(re.findall(r"(?m)^HTTP/1\.1 (\d+)", said)),
                    digests(apt.lists), digests(apt.downloads))

        statuses, _, downloads = self.compare(story)
        self.assertEqual((statuses.count("200"), len(downloads)), (4, len(PACKAGES)))


class Nginx(Twins, harness.TestCase):
    SERVER = "nginx"


class Apache(Twins, harness.TestCase):
    SERVER = "apache2"


class Lighttpd(Twins, harness.TestCase):
    SERVER = "lighttpd"
