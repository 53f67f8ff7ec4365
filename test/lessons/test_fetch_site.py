"""A real site is pinned on one machine, and read on another when that one and the line are off.

The browser goes through the proxy to the plain address, as one must that knows no .localhost.
"""

import html
import mimetypes
import re
from pathlib import Path

import harness
from harness.browser import Browser
from harness.surroundings import Surroundings

SITE = Path("/usr/share/doc/python-itsdangerous-doc/html")

LINKS = "[...document.links].filter(a => a.host == location.host).map(a => a.pathname)"


class Site(harness.TestCase):
    BUILDS = harness.NATIVE

    def publish(self, web):
        """Each file is past its lifetime on arrival, as it is on the morning after."""
        files = [file for file in SITE.rglob("*") if file.is_file()]
        if not files:
            self.skipTest(f"needs {SITE}, from Debian's python-itsdangerous-doc")
        for file in files:
            kind = mimetypes.guess_type(file)[0] or "application/octet-stream"
            web.add(f"/{file.relative_to(SITE)}", file.read_bytes(), cache_control="max-age=60",
                    headers={"Content-Type": kind, "Age": 70})

    def test_chromium_reads_every_page_with_all_its_parts(self):
        web = self.origin()
        self.publish(web)
        ann, _, cat = self.room(3, env=Surroundings(self.folder()).env)  # no other site is known
        summary = ann.cli("fetch", "--pin", "--depth", 5, web.url("/index.html")).stdout
        self.assertRegex(summary, r"^Stored \d+ objects.*\nPinned on two machines.*\n$")
        ann.kill()
        web.stop()

        browser = self.own(Browser(self.folder(), proxy=cat))
        paths = ["/index.html", "/search.html"]
        for path in paths:
            browser.load(web.url(path))
            title = re.search("<title>(.*)</title>", (SITE / path[1:]).read_text("utf-8"))[1]
            self.assertEqual(browser.evaluate("document.title"), html.unescape(title))
            self.assertTrue(browser.evaluate("[...document.images].every(i => i.naturalWidth)"))
            paths += sorted(set(browser.evaluate(LINKS)) - set(paths))
        self.assertEqual({f"/{page.name}" for page in SITE.glob("*.html")} - set(paths),
                         {"/404.html"})
        browser.load(web.url("/search.html"))
        browser.wait_for("Search.hasIndex()")
        self.assertEqual([error for error in browser.errors if "favicon" not in error], [])
