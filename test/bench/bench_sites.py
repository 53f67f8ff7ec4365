#!/usr/bin/env python3
"""How many pages of real sites show offline what they showed live, beside wget's copies.

Each page is loaded live, and with the site stopped from the shelf of another machine than the one
that pinned it. It matches if it has the same text, fonts and sizes of pictures, and no new failed
request or console error, in Chromium and in Firefox. A documentation site's pages are all that a
browser finds links to, and its search results if they have an address. A deck's are its slides, and
the app's are its routes.

The copy of `wget --mirror --page-requisites --convert-links` is served over HTTP under the site's
name, which suits it better than file:// does. That command takes nothing from a second host, so a
further figure is for wget with --span-hosts --domains, read from one server.

Why a page does not match goes to the standard error. The exit status is 1 if a row misses its
target. It needs root.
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

# says: words that it shows in the end. link: what the reader clicks there.
Page = collections.namedtuple("Page", "path says link", defaults=["", None])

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
        is_picture = path.endswith((".png", ".gif", ".svg"))
        cdn.add(path, png(100 + number, 80) if is_picture else "<p>A stand-in",
                headers={"Content-Type": "image/png" if is_picture else "text/html"})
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
    return [Page("/", "homework"), Page("/", "eqeqeq", "a[href='/rules']"),
            Page("/", "eslint.config.mjs", "a[href='/files']"), Page("/rules", "eqeqeq")]


# ---- The check

def view(browser, root, page, live=None, quiet_s=QUIET_S):
    def click(_):
        with contextlib.suppress(AssertionError):
            wait_until(lambda: browser.evaluate(f'!!document.querySelector("{page.link}")'),
                       timeout_s=TIMEOUT_S)
            browser.click(page.link)

    def is_done(seen):
        return page.says in seen.text or (live and seen.failed - live.failed)

    return look(browser, root + page.path, is_done, quiet_s, TIMEOUT_S, page.link and click)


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
    """How many pages under `root` match in both browsers."""
    def failures(browser):
        for page, seen in live[browser].items():
            found = differences(seen, view(browser, root, page, seen))
            if found and not found[0].startswith("failed"):  # it may only have been slow
                found = differences(seen, view(browser, root, page, seen, 5 * QUIET_S))
            if found:
                print(f"{name}, {type(browser).__name__}, {page.path} {page.link or ''}: "
                      f"{found[:4]}", file=sys.stderr)
                yield page

    failed = together(lambda browser: set(failures(browser)), school.browsers)
    return len(set().union(*live.values()).difference(*failed))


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


def row(name, make, scheme, may_walk):
    with Lab() as lab:
        school = School(lab)
        web, cdn = sites = [lab.own(school.site(scheme, "www", domain)) for domain in DOMAINS[:2]]
        pages = make(web, cdn, lab.folder())
        url = web.url(pages[0].path.partition("#")[0])
        live = dict(zip(school.browsers, together(
            lambda browser: read_live(browser, web.url(""), pages), school.browsers)))
        total = len(set().union(*live.values()))
        mirrors = {"wget": mirror(school, url)}
        if cdn.requests:
            mirrors["with --span-hosts"] = mirror(school, url, "--span-hosts",
                                                  f"--domains={web.authority},{cdn.authority}")

        def from_the_shelf():
            for site in sites:
                site.stop()
            return matching(school, live, address(school.bob, web.url("")), name)

        school.pin(url, depth=10)
        ours = from_the_shelf()
        walked = []
        if may_walk and ours < total:
            for site in sites:
                site.start()
            added = walk_through(school, url, live[school.chromium])
            walked = [Figure(f"{{}} after a walk-through that added {added}", from_the_shelf(),
                             at_least=total)]

        theirs = []
        for label, folder in mirrors.items():
            with contextlib.closing(school.site("http", "www")) as copy:
                copy.route("*", functools.partial(serve_mirror, copy, folder))
                theirs.append(Figure(f"{{}} {label}",
                                     matching(school, live, copy.url(""), f"{name}, {label}")))
        return [Figure("{} pages", total),
                Figure("{} match", ours, at_least=None if walked else total), *theirs, *walked]


SITES = {
    "Sphinx": functools.partial(documentation, SPHINX, more=[
        Page("/search.html?q=encoder", "Search finished")]),
    "MkDocs": functools.partial(documentation, MKDOCS, more=[
        Page("/search.html?q=deploy", "Deploying your docs")]),
    "Doxygen": functools.partial(documentation, DOXYGEN),
    "Javadoc": functools.partial(documentation, JAVADOC),
    "reveal.js with KaTeX": deck,
    "reveal.js with MathJax": deck_with_mathjax,
    "an app with lazy routes": app,
}

ROWS = [(f"{name}, {scheme}://", functools.partial(
    row, f"{name}, {scheme}://", make, scheme, may_walk=make in (app, deck_with_mathjax)))
    for (name, make), scheme in itertools.product(SITES.items(), ("http", "https"))]


if __name__ == "__main__":
    sys.exit(bench.main(__doc__, ROWS))
