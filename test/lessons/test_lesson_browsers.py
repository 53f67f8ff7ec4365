"""Real sites are pinned over TLS, and read in Chromium and Firefox when the line is cut and the
machine that pinned them is off. All of it is on a Lan, from which no route leads out.
"""

import base64
import hashlib
import json

import harness
from harness.browser import Browser
from harness.firefox import Firefox
from harness.lessons import NamedSite, address, pins, publish, wait_for_pin
from harness.line import report
from harness.real_sites import MKDOCS, SPHINX, STALE, publish_package
from harness.surroundings import Surroundings
from harness.tls import authority
from harness.watching import token

BUILDS = harness.NATIVE

LINKS = """[...document.links].filter(a => a.host == location.host).map(a => a.pathname)
    .filter(path => path.endsWith('.html'))"""
PICTURES_SHOW = "[...document.images].every(image => image.naturalWidth)"
FONTS = """document.fonts.ready.then(() =>
    [...document.fonts].filter(font => font.status == 'loaded').map(font => font.family))"""

FILM_PAGE = """<!doctype html><meta charset=utf-8><title>Film</title><link rel=icon href="data:,">
<link rel=stylesheet href="https://cdn.example/css/font-awesome.min.css">
<script src="https://cdn.example/signed.js" crossorigin integrity="%s"></script>
<script type=module src="//cdn.example/module.js"></script>
<h1><i class="fa fa-film"></i> A film</h1>
<video id=film src="https://cdn.example/film.webm" preload=metadata controls></video>"""
SIGNED = b"window.signed = true // from https://cdn.example/signed.js"
SEEK = """new Promise((resolve, reject) => {
    film.onseeked = () => resolve(film.currentTime)
    film.onerror = () => reject(Error(film.error.message))
    film.currentTime = %d
})"""

# What a script learns of an address: its text, or else "refused".
READ = "fetch(%s, %s).then(answer => answer.text(), () => 'refused')"
EMBED = """new Promise(resolve => {
    const element = document.createElement(%s)
    element.onload = () => resolve('loaded')
    element.onerror = () => resolve('refused')
    element.src = %s
    document.body.append(element)
})"""


def publish_film(web, cdn, folder):
    """A page with a font, scripts and 30 seconds of noise from the second host."""
    (folder / "frames").write_bytes(bytes(harness.Seeded(160 * 120 * 3 // 2 * 300)))
    harness.run(harness.need("vpxenc", "vpx-tools"), "--codec=vp8", "--rt", "--cpu-used=16",
                "--width=160", "--height=120", "--fps=10/1", "--kf-max-dist=10", "--max-q=8",
                "--min-q=0", "-o", "film.webm", "frames", cwd=folder)
    publish(cdn, "/film.webm", (folder / "film.webm").read_bytes(), **STALE)
    for file in *MKDOCS[0].glob("fonts/*"), MKDOCS[0] / "css/font-awesome.min.css":
        publish(cdn, f"/{file.relative_to(MKDOCS[0])}", file.read_bytes(),
                {"Access-Control-Allow-Origin": "*"})
    for name, text in {"signed": SIGNED, "module": "import './part.js'",
                       "part": "window.imported = true"}.items():
        publish(cdn, f"/{name}.js", text, {"Access-Control-Allow-Origin": "*"})
    digest = base64.b64encode(hashlib.sha384(SIGNED).digest()).decode()
    publish(web, "/", FILM_PAGE % f"sha384-{digest}", **STALE)


class Classroom:
    """Ann has pinned three lessons, and is off. Bob has the copies, and Cat has the browser."""

    @classmethod
    def setUpClass(cls):
        cls.lab = lab = harness.Lab()
        cls.addClassCleanup(lab.close)
        lan, names = lab.lan(), Surroundings(lab.folder())
        sphinx, mkdocs, film, cdn = sites = [
            lab.own(NamedSite(lan.host(), f"{name}.example", names))
            for name in ("sphinx", "mkdocs", "film", "cdn")]
        publish_package(sphinx, cdn, *SPHINX)
        publish_package(mkdocs, cdn, *MKDOCS)
        publish_film(film, cdn, lab.folder())
        room = lab.room([lan.host(), lan.host()], CAFile=authority().file, env=names.env)
        lessons = {"CBOR": sphinx.url("/index.html"), "MkDocs": mkdocs.url("/index.html"),
                   "A film": film.url()}
        for title, url in lessons.items():
            room[0].cli("fetch", "--pin", "--title", title, "--depth", 5, url)
            wait_for_pin(room[1], url, machines=2)
        for site in sites:
            site.host.unplug()
        room[0].stop()
        cls.cat = room.add(lan.host(), CacheSize="1M")  # so that it reads from Bob
        for url in lessons.values():
            wait_for_pin(cls.cat, url)
        cls.browser = lab.own(cls.BROWSER(lab.folder(), host=cls.cat.host))

    def open(self, name):
        """From the shelf, as a pupil does."""
        self.browser.load(self.cat.url("/shelf"))
        self.keep_picture("shelf")
        self.browser.errors.clear()
        self.browser.follow(f"a[href^='http://{name}.example.localhost:3128/']")

    def keep_picture(self, name):
        self.browser.keep_picture(f"{name}-{type(self).__name__}")

    def read_every_page(self, name):
        """Returns their paths."""
        paths = ["/index.html"]
        for path in paths:
            self.browser.load(address(self.cat, f"https://{name}.example{path}"))
            self.assertTrue(self.browser.evaluate(PICTURES_SHOW))
            paths += sorted(set(self.browser.evaluate(LINKS)) - set(paths))
        return paths

    def test_a_sphinx_site_with_its_fonts_and_its_search_box(self):
        self.open("sphinx")
        self.assertIn("Lato", str(self.browser.evaluate(FONTS)))
        self.keep_picture("sphinx")
        self.browser.click("[name=q]")
        self.browser.type("encoder")
        with self.browser.loading():
            self.browser.evaluate("document.activeElement.form.requestSubmit()")
        self.browser.wait_for_text("Search finished, found")
        self.browser.wait_for("document.querySelector('ul.search .context')")
        self.keep_picture("sphinx-search")
        self.browser.follow("ul.search a")
        self.assertIn("encoder", self.browser.text)
        self.assertGreater(len(self.read_every_page("sphinx")), 5)
        self.assertEqual(self.browser.errors, [])

    def test_an_mkdocs_site_with_its_font_its_second_host_and_its_search_box(self):
        self.open("mkdocs")
        self.assertIn("FontAwesome", str(self.browser.evaluate(FONTS)))
        self.assertEqual(self.browser.evaluate("typeof hljs"), "object")
        self.keep_picture("mkdocs")
        self.browser.wait_for("window.min_search_length")  # the worker has read its index
        self.browser.click("[data-target='#mkdocs_search_modal']")
        self.browser.wait_for("document.activeElement.id == 'mkdocs-search-query'")

        def finds():
            self.browser.evaluate("document.activeElement.value = ''")
            self.browser.type("deploy")
            return self.browser.evaluate("!!document.querySelector('#mkdocs-search-results a')")

        harness.wait_until(finds, "the worker to answer")
        self.keep_picture("mkdocs-search")
        self.assertGreater(len(self.read_every_page("mkdocs")), 15)
        self.assertEqual(self.browser.errors, [])

    def test_a_film_a_font_and_scripts_from_a_second_host(self):
        self.open("film")
        self.browser.wait_for("film.readyState")
        for second in 25, 2, 14:
            self.assertEqual(self.browser.evaluate(SEEK % second), second)
        self.assertIn("FontAwesome", str(self.browser.evaluate(FONTS)))
        self.keep_picture("film")
        self.assertEqual(self.browser.errors, [])
        self.assertEqual(self.browser.evaluate("[window.signed, window.imported]"), [True, True])

    def test_a_lessons_script_reaches_neither_the_node_nor_another_lesson(self):
        def run(script, *values):
            return self.browser.evaluate(script % tuple(map(json.dumps, values)))

        self.open("mkdocs")
        self.browser.evaluate("localStorage.marks = 'A'; document.cookie = 'a=1';"
                              "document.cookie = 'b=1; domain=localhost'")
        self.open("sphinx")
        self.assertIsNone(self.browser.evaluate("localStorage.marks"))
        self.assertIn("Search", run(READ, "/search.html", {}))
        key, other = token(self.cat), address(self.cat, "https://mkdocs.example")
        self.assertNotIn(key, self.browser.evaluate("document.referrer"))
        for url in (self.cat.url("/shelf"), self.cat.url(f"/?token={key}"), f"{other}/index.html",
                    "http://localhost:3128/stats.json",
                    self.cat.url("/https/mkdocs.example/index.html")):
            self.assertEqual(run(READ, url, {}), "refused", url)
        self.assertEqual(run(EMBED, "script", f"{other}/js/base.js"), "refused")
        self.assertEqual(run(EMBED, "img", f"{other}/img/grid.png"), "refused")
        self.assertIn("Not in the lesson", run(READ, f"/token-folder?token={key}", {}))

        form = {"method": "POST", "mode": "no-cors", "body": f"token={key}&all=1"}
        for url in "/purge", "/disconnect", self.cat.url("/purge"), self.cat.url("/disconnect"):
            run(READ, url, form)
        self.assertTrue(report(self.cat, "stats")["connected"])
        self.assertEqual(len(pins(self.cat)), 3)
        self.assertEqual(self.browser.evaluate("document.cookie"), "")


class InChromium(Classroom, harness.TestCase):
    BROWSER = Browser


class InFirefox(Classroom, harness.TestCase):
    BROWSER = Firefox
