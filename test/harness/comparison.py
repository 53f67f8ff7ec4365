"""One check for any site: does a page show on another machine's shelf what it showed live?

    school = School(lab)
    web = school.site("https", "volcanoes")
    ...
    school.pin(web.url())
    live = look(school.chromium, web.url())
    web.stop()
    differences(live, look(school.chromium, address(school.bob, web.url())))

All of it is on a Lan, from which no route leads out, and no name is known but those of its sites.
"""

import contextlib
import dataclasses
import difflib
import functools
import re
import struct
import time
import urllib.parse
import zlib

from .browser import Browser
from .firefox import Firefox
from .lessons import wait_for_pin
from .origin import Origin
from .surroundings import Surroundings
from .tls import TlsOrigin, authority
from .waiting import PATIENCE_S, together, wait_until

DOMAINS = "site.example", "cdn.example", "third.example"

# What one frame shows, once the tasks that were waiting have run.
_SHOWN = """new Promise(resolve => setTimeout(resolve)).then(() => {
    const images = [...document.images], fonts = [...document.fonts]
    images.forEach(image => image.loading == 'lazy' && (image.loading = 'eager'))
    return {
        url: document.documentURI,
        text: document.title + ' ' + (document.body?.innerText ?? ''),
        pictures: images.map(image =>
            `${image.naturalWidth}x${image.naturalHeight} as ${image.width}x${image.height}`),
        fonts: fonts.filter(font => font.status == 'loaded').map(font => font.family),
        busy: document.readyState != 'complete' || images.some(image => !image.complete)
            || fonts.some(font => font.status == 'loading')}
})"""
_URL = re.compile(r"""https?://[^\s'"“”)]+""")


def png(width, height):
    """A black picture."""
    def chunk(name, data):
        return struct.pack(">I", len(data)) + name + data + struct.pack(
            ">I", zlib.crc32(name + data))

    return (b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", struct.pack(">IIB4x", width, height, 8))
            + chunk(b"IDAT", zlib.compress(bytes((width + 1) * height))) + chunk(b"IEND", b""))


class _PlainSite(Origin):
    def __init__(self, host, name):
        super().__init__(host)
        self.authority = name

    def start(self):
        self.port = 80
        super().start()


class _SecureSite(TlsOrigin):
    def __init__(self, host, name):
        names = ",".join(f"DNS:*.{domain}" for domain in DOMAINS)
        super().__init__(host, name, authority().context(names))
        self.authority = name

    def start(self):
        self.port = 443
        super().start()


class School:
    """Ann pins lessons. Bob's machine has `chromium` and `firefox`, which reach the sites too."""

    def __init__(self, lab):
        self.lab, lan = lab, lab.lan()
        self._servers = {domain: lan.host() for domain in DOMAINS}
        self._names, self._hosts = Surroundings(lab.folder()), lab.folder() / "hosts"
        self.env = self._names.env  # for a program that is to know the sites' names
        self._hosts.write_text("127.0.0.1 localhost\n")
        self.ann, self.bob = lab.room([lan.host(), lan.host()], CAFile=authority().file,
                                      env=self.env)
        self.chromium, self.firefox = self.browsers = together(
            lambda start: start(self.bob), [self.start_chromium, self._start_firefox])

    def start_chromium(self, node):
        names = {f"*.{domain}": server.ip for domain, server in self._servers.items()}
        browser = self.lab.own(Browser(self.lab.folder(), host=node.host, names=names))
        browser.watch()
        return browser

    def _start_firefox(self, node):
        browser = self.lab.own(Firefox(self.lab.folder(), node.host, hosts=self._hosts))
        browser.watch()
        return browser

    def site(self, scheme, label, domain=DOMAINS[0]):
        """An Origin at SCHEME://LABEL.DOMAIN/. Close it before the next of that scheme and domain.

        A new label keeps what browsers and nodes remember of one site from the next.
        """
        name, server = f"{label}.{domain}", self._servers[domain]
        self._names.set_name(name, server.ip)
        with open(self._hosts, "a") as hosts:
            hosts.write(f"{server.ip} {name}\n")
        return {"http": _PlainSite, "https": _SecureSite}[scheme](server, name)

    def pin(self, url, depth=0):
        """Returns the set's row on Bob's machine, once that has a copy."""
        self.ann.cli("fetch", "--title", url, "--depth", depth, url)
        return wait_for_pin(self.bob, url, machines=2)

    def remove(self, url):
        self.ann.cli("pins", "--remove", url, check=False)


@dataclasses.dataclass
class View:
    """What a page and its frames show. Addresses are given as real_name() gives them."""

    text: str
    pictures: list
    fonts: set
    loaded: set
    failed: set
    errors: set
    busy: bool


def real_name(url):
    """HOST/PATH, of a site's address or of a lesson's. A query may hold the time, so it goes."""
    parts = urllib.parse.urlsplit(url)
    host = (parts.hostname or "").removesuffix(".localhost")
    return host + urllib.parse.unquote(parts.path).partition("?")[0]


def _view(browser):
    page, *frames = browser.in_frames(_SHOWN)
    traffic = browser.traffic
    failed = set(map(real_name, traffic.failed))

    # A frame that failed shows an error page, and a request that failed may cause an error
    # message. Their words depend on how it failed, and `failed` has them already.
    frames = [page, *(frame for frame in frames if real_name(frame["url"]) not in failed
                      and not re.match("chrome-error:|about:.*error", frame["url"]))]
    errors = {_URL.sub(lambda url: real_name(url[0]), error.partition("\n")[0])
              for error in browser.console
              if failed.isdisjoint(map(real_name, _URL.findall(error.partition("\n")[0])))}

    def asked_by_the_page(names):
        return {name for name in names if not name.endswith("/favicon.ico")}

    return View(text=" ".join(" ".join(sorted(frame["text"] for frame in frames)).split()),
                pictures=sorted(size for frame in frames for size in frame["pictures"]),
                fonts={font for frame in frames for font in frame["fonts"]},
                loaded=asked_by_the_page(map(real_name, traffic.loaded)),
                failed=asked_by_the_page(failed), errors=errors,
                busy=bool(traffic.pending) or any(frame["busy"] for frame in frames))


def look(browser, url, until=lambda view: True, quiet_s=0, timeout_s=PATIENCE_S, then=None):
    """Loads a page. Returns its View once that is at rest and until(view), or else the last one.

    then(browser) is what a reader does there first.
    At rest, nothing is on its way, and the View has been the same twice, over `quiet_s`.
    """
    browser.forget()
    document, _, place = url.partition("#")
    if place and browser.evaluate("location.href").partition("#")[0] == document:
        browser.evaluate(f"location.hash = {place!r}")  # as from one slide to the next
    else:
        browser.go(url)
    if then:
        then(browser)
    last, since = None, None

    def ready():
        nonlocal last, since
        try:
            view = _view(browser)
        except AssertionError:
            return False  # a frame went on to another page meanwhile
        if view != last:
            last, since = view, time.monotonic()
            return False
        return not view.busy and time.monotonic() - since >= quiet_s and until(view)

    with contextlib.suppress(AssertionError):
        wait_until(ready, timeout_s=timeout_s)
    return last or _view(browser)


def differences(live, copy):
    """What is worse in the copy, in words. An empty list is a match."""
    found = [f"failed: {name}" for name in sorted(copy.failed - live.failed)]
    found += [f"error: {error}" for error in sorted(copy.errors - live.errors)
              if not any(name in error for name in (*live.failed, "/favicon.ico"))]
    found += [f"no font: {font}" for font in sorted(live.fonts - copy.fonts)]
    found += _changes("text", live.text.split(), copy.text.split())
    found += _changes("pictures", live.pictures, copy.pictures)
    return found


def _changes(what, old, new):
    if old == new:
        return []
    show = functools.partial(str.join, " " if what == "text" else ", ")
    return [f"{what}: {show(old[a:b])[:200]!r} became {show(new[c:d])[:200]!r}"
            for kind, a, b, c, d in difflib.SequenceMatcher(None, old, new).get_opcodes()
            if kind != "equal"]
