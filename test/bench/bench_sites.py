#!/usr/bin/env python3
"""How many pages of real sites show offline what they showed live, beside wget's copies.

Each page is loaded live, and with the site stopped from the shelf of another machine than the one
that pinned it. It matches if it has the same text, fonts and sizes of pictures, and no new failed
request or console error, in Chromium and in Firefox. A documentation site's pages are all that a
browser finds links to, and for Sphinx and MkDocs the results of a search. A deck's are its slides,
and the app's are its routes.

The copy of `wget --mirror --page-requisites --convert-links` is served over HTTP under the site's
name, which suits it better than file:// does. That command takes nothing from a second host, so
where there is one it is also run with --span-hosts --domains. One failed request can spoil every
page of a copy, so the figure in brackets is of the pages whose text, fonts and pictures match.

Why a page does not match goes to the standard error. The exit status is 1 if a row misses its
target. It needs root, and about half an hour.
"""

import collections
import contextlib
import functools
import itertools
import mimetypes
import re
import sys
import urllib.parse

from harness import Lab, bench, need, run, together
from harness.bench import Figure
from harness.comparison import DOMAINS, School, differences, look, png
from harness.lessons import address, pins, press, publish, wait_for_pin
from harness.real_sites import (DOXYGEN, JAVADOC, MKDOCS, SPHINX, npm_package, publish_folder,
                                publish_package)
from harness.tls import authority
from harness.waiting import wait_until

QUIET_S, TIMEOUT_S = 0.2, 10

LINKS = """[...document.querySelectorAll('a[href], area[href]')]
    .filter(a => a.host == location.host && a.pathname.endsWith('.html')).map(a => a.pathname)"""

# says: words that it shows in the end. act: a script of what the reader does, true once done.
Page = collections.namedtuple("Page", "path says act", defaults=["", None])

CLICK = "[...document.querySelectorAll(`a[href='%s']`)].slice(0, 1).map(a => a.click()).length"
SEARCH_MKDOCS = """if (window.min_search_length) {
    $('#mkdocs_search_modal').modal('show')
    document.getElementById('mkdocs-search-query').value = 'deploy'
    doSearch()
    !!document.querySelector('#mkdocs-search-results a')
}"""

FORMULAS = r"""<section><h2>Formulas</h2>\[ \sum_{n=1}^\infty \frac{1}{n^2} = \frac{\pi^2}{6} \]
    \[ \mathcal{L} = \left( \int_{\mathbb{R}} \mathbf{F} \, dx \right) \]</section>"""
KATEX = """<link rel="stylesheet" href="{0}/katex.min.css"><script src="{0}/katex.min.js"></script>
    <script src="{0}/contrib/auto-render.min.js"></script>
    <script>renderMathInElement(document.body)</script>"""


# ---- The sites. Each is published on `web` and `cdn`, and gives the pages that no link leads to.

def documentation(package, web, cdn, _, more=()):
    publish_package(web, cdn, *package)
    return [Page("/index.html"), *more]


def publish_deck(web, cdn, edit):
    """The demo of reveal.js, and a slide of formulas. Stand-ins for its media come from `cdn`."""
    folder = npm_package("reveal.js")
    publish_folder(web, folder)
    text = (folder / "demo.html").read_text()
    text = re.sub(r'((?:src|background(?:-video|-iframe)?)=")https?://',
                  rf'\1{cdn.url("/media/")}', text)
    for number, path in enumerate(re.findall(f'{cdn.url("")}([^"]+)', text)):
        if path.endswith(".svg"):
            publish(cdn, path, '<svg xmlns="http://www.w3.org/2000/svg" width="99" height="80"/>')
        elif path.endswith((".png", ".gif")):
            publish(cdn, path, png(100 + number, 80))
        else:
            publish(cdn, path, "<p>A stand-in", {"Content-Type": "text/html"})
    publish(web, "/demo.html", edit(text.replace('<div class="slides">',
                                                 f'<div class="slides">{FORMULAS}')))


def deck(web, cdn, _):
    """KaTeX is named in tags, as pandoc writes them."""
    publish_folder(cdn, npm_package("katex") / "dist", "/katex")
    first = '<script src="dist/reveal.js">'
    tags = KATEX.format(cdn.url("/katex"))
    publish_deck(web, cdn, lambda text: text.replace(first, tags + first))
    return [Page("/demo.html#/0")]


def deck_with_mathjax(web, cdn, _):
    """The deck's plug-in loads MathJax, which computes the addresses of its fonts. One slide."""
    publish_folder(cdn, npm_package("mathjax") / "es5", "/mathjax")
    settings = f"mathjax3: {{ mathjax: '{cdn.url('/mathjax/tex-mml-chtml.js')}' }},"
    first = '<script src="dist/reveal.js">'
    publish_deck(web, cdn, lambda text: text.replace(
        first, f'<script src="plugin/math/math.js"></script>{first}').replace(
        "plugins: [", f"{settings} plugins: [ RevealMath.MathJax3,"))
    return [Page("/demo.html")]


def app(web, _, folder):
    """ESLint's inspector of settings: Vue, built with Nuxt. Each route is a module of its own."""
    (folder / "eslint.config.mjs").write_text(
        "export default [{name: 'homework', files: ['**/*.mjs'], rules: {eqeqeq: 'error'}}]")
    (folder / "node_modules").symlink_to(npm_package("eslint").parent)
    run(need("node", "nodejs"), npm_package("@eslint/config-inspector") / "bin.mjs", "build",
        "--outDir", "built", cwd=folder)
    data = folder / "built/api/payload.json"  # or "updated just now" would change during the run
    data.write_text(re.sub(r'(?<="lastUpdate": )\d+', str(10 ** 12), data.read_text()))
    publish_folder(web, folder / "built")
    web.add("*", (folder / "built/index.html").read_bytes(), headers={"Content-Type": "text/html"})
    return [Page("/", "homework"), Page("/", "eqeqeq", CLICK % "/rules"),
            Page("/", "eslint.config.mjs", CLICK % "/files"), Page("/rules", "eqeqeq")]


# ---- The check

def view(browser, root, page, live=None, quiet_s=QUIET_S):
    def act(_):
        with contextlib.suppress(AssertionError):
            wait_until(lambda: browser.evaluate(page.act), timeout_s=TIMEOUT_S)

    def is_done(seen):
        return page.says in seen.text or (live and seen.failed - live.failed)

    return look(browser, root + page.path, is_done, quiet_s, TIMEOUT_S, page.act and act)


def read_live(browser, root, pages):
    """The View of each of these pages, and of all that they lead to."""
    pages, views = list(pages), {}
    for page in pages:
        views[page] = view(browser, root, page)
        assert page.says in views[page].text, f"{page} does not work live: {views[page]}"
        if "#" in page.path:
            found = [Page("/demo.html#/%d/%d" % tuple(place)) for place in browser.evaluate(
                "Reveal.getSlides().map(s => Reveal.getIndices(s)).map(i => [i.h, i.v ?? 0])")[1:]]
        else:
            found = map(Page, sorted(set(browser.evaluate(LINKS))))
        pages += [each for each in found if each not in pages]
    return views


def matching(school, live, root, name):
    """How many pages under `root` match in both browsers, and how many at least look the same."""
    def compare(browser):
        browser.load("about:blank")
        found = {}
        for page, seen in live[type(browser)].items():
            found[page] = differences(seen, view(browser, root, page, seen))
            if found[page] and not found[page][0].startswith("failed"):  # or it was only slow
                found[page] = differences(seen, view(browser, root, page, seen, 5 * QUIET_S))
            if found[page]:
                print(f"{name}, {type(browser).__name__}, {page.path} {page.says}: "
                      f"{found[page][:4]}", file=sys.stderr)
        return found

    results = together(compare, school.browsers)
    pages = [[each for found in results for each in found.get(page, [])]
             for page in set().union(*results)]
    return pages.count([]), sum(all(each.startswith(("failed", "error")) for each in page)
                                for page in pages)


def mirror(school, url, *options):
    folder = school.lab.folder()
    school.ann.host.run(need("wget"), "--no-config", "--quiet", "--mirror", "--page-requisites",
                        "--convert-links", "--ca-certificate", authority().file, "--tries=1",
                        *options, url, cwd=folder, env=school.env, check=False)
    return folder


def serve_mirror(web, folder, request):
    """The site's own folder is the root. Those of other hosts, which are beside it, are in it."""
    path = urllib.parse.unquote(request.path) + "index.html" * request.path.endswith("/")
    names = urllib.parse.unquote(request.target), path  # wget keeps a query in the file's name
    for root, name in itertools.product((folder / web.authority, folder), names):
        if (file := root / name[1:]).is_file():
            kind = mimetypes.guess_type(path.partition("?")[0])[0]
            return request.reply(200, {"Content-Type": kind}, file.read_bytes())
    request.reply(404, body="not found")


def walk_through(school, url, pages):
    """The teacher opens each page, in Chromium alone. Returns how many files that added."""
    before = pins(school.ann)[url]["objects"]
    browser = school.start_chromium(school.ann)
    press(school.ann, "/walk", url=url)
    for page in pages:
        view(browser, address(school.ann, url).removesuffix(urllib.parse.urlsplit(url).path), page)
    press(school.ann, "/walk-save", url=url)
    with contextlib.suppress(AssertionError):
        wait_until(lambda: pins(school.ann)[url]["objects"] > before, timeout_s=TIMEOUT_S)
    after = pins(school.ann)[url]["objects"]
    wait_for_pin(school.bob, url, objects=after, machines=2)
    return after - before


class Trial:
    """A site that is up, with the Views of its pages in `live`, by the kind of browser."""

    _seen = {}

    def __init__(self, lab, make, scheme):
        self.school = school = School(lab)
        self.web, self.cdn = [lab.own(school.site(scheme, "www", domain)) for domain in DOMAINS[:2]]
        pages = make(self.web, self.cdn, lab.folder())
        self.url = self.web.url(pages[0].path.partition("#")[0])
        if (make, scheme) not in self._seen:
            self._seen[make, scheme] = dict(together(
                lambda browser: (type(browser), read_live(browser, self.web.url(""), pages)),
                school.browsers))
        self.live = self._seen[make, scheme]
        self.total = len(set().union(*self.live.values()))

    def stop(self):
        self.web.stop()
        self.cdn.stop()


def shelf_row(name, make, scheme):
    def from_the_shelf():
        trial.stop()
        return matching(school, trial.live, address(school.bob, trial.web.url("")), name)[0]

    with Lab() as lab:
        trial = Trial(lab, make, scheme)
        school, total = trial.school, trial.total
        school.pin(trial.url, depth=10)
        count = from_the_shelf()
        if count == total or make not in (app, deck_with_mathjax):
            return [Figure("{} pages", total), Figure("{} match", count, at_least=total)]

        trial.web.start()
        trial.cdn.start()
        added = walk_through(school, trial.url, trial.live[type(school.chromium)])
        return [Figure("{} pages", total),
                Figure("{} match", count, at_least=None if make is app else total),
                Figure(f"{{}} after a walk-through that added {added}", from_the_shelf(),
                       at_least=total)]


def wget_row(name, make, scheme):
    with Lab() as lab:
        trial = Trial(lab, make, scheme)
        school, hosts = trial.school, (trial.web.authority, trial.cdn.authority)
        mirrors = {"match": mirror(school, trial.url)}
        if any(file.startswith(hosts[1]) for seen in trial.live[type(school.chromium)].values()
               for file in seen.loaded):
            mirrors["with --span-hosts"] = mirror(school, trial.url, "--span-hosts",
                                                  "--domains=" + ",".join(hosts))
        trial.stop()

        figures = [Figure("{} pages", trial.total)]
        for label, folder in mirrors.items():
            with contextlib.closing(school.site("http", "www")) as copy:
                copy.route("*", functools.partial(serve_mirror, copy, folder))
                count, alike = matching(school, trial.live, copy.url(""), name)
                figures.append(Figure(f"{{}} ({alike}) {label}", count))
        return figures


SITES = {
    "Sphinx": functools.partial(documentation, SPHINX, more=[
        Page("/search.html?q=encoder", "Search finished")]),
    "MkDocs": functools.partial(documentation, MKDOCS, more=[
        Page("/index.html", "Deploying your docs", SEARCH_MKDOCS)]),
    "Doxygen": functools.partial(documentation, DOXYGEN),
    "Javadoc": functools.partial(documentation, JAVADOC),
    "reveal.js with KaTeX": deck,
    "reveal.js with MathJax": deck_with_mathjax,
    "an app with lazy routes": app,
}

ROWS = [(name := f"{site}, {scheme}, {copy}", functools.partial(row, name, make, scheme))
        for site, make in SITES.items() for scheme in ("http", "https")
        for copy, row in (("shelf", shelf_row), ("wget", wget_row))]


if __name__ == "__main__":
    sys.exit(bench.main(__doc__, ROWS))
