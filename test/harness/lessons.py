"""Sites to pin, and ways to ask a node about its pinned sets."""

import contextlib
import json
import mimetypes
import re
import urllib.parse

from . import faults
from .lab import TestCase
from .lan import Machine
from .line import KIB, ONLY_IF_CACHED, wait_until_idle
from .tls import TlsOrigin, authority
from .waiting import wait_until
from .watching import Page, token

LOGIN_PAGE = ("<!doctype html><html><title>Sign in</title><form method=post action=/login>"
              "<input name=user><input type=password name=password></form></html>")


class SecondLoopback(Machine):
    ip = "127.0.0.2"


class NamedSite(TlsOrigin):
    """https://NAME/, on a host of a Lan. Nodes learn the name from `surroundings`."""

    def __init__(self, host, name, surroundings):
        surroundings.set_name(name, host.ip)
        super().__init__(host, name, authority().context(f"DNS:{name}"))
        self.authority = name

    def start(self):
        self.port = 443
        super().start()


def publish(web, path, body=None, headers=None, **options):
    """As Origin.add(), with the type that a web server would give the name."""
    kind = mimetypes.guess_type(path + "index.html" * path.endswith("/"))[0]
    fields = {"Content-Type": kind or "application/octet-stream", **(headers or {})}
    return web.add(path, body, headers=fields, **options)


class Course:
    """A small site in a folder of an origin. Depth 1 from `url` reaches all its `files`."""

    def __init__(self, web, name="course", film_size=300 * KIB, more="", **options):
        self.index, self.page, self.style, self.picture, self.film = self.files = [
            publish(web, f"/{name}/", f"<link rel=stylesheet href=style.css><h1>{name}</h1>"
                                      f"<a href=page.html>on</a>{more}", **options),
            publish(web, f"/{name}/page.html", "<video src=film.webm></video>", **options),
            publish(web, f"/{name}/style.css", "h1 { background: url(picture.png) }", **options),
            publish(web, f"/{name}/picture.png", **options),
            publish(web, f"/{name}/film.webm", size=film_size, **options)]
        self.url = self.index.url

    @property
    def bytes(self):
        return sum(len(file.body) for file in self.files)

    @property
    def bytes_sent(self):
        return sum(file.bytes_sent for file in self.files)

    def pin(self, node, title=None, *flags, **options):
        """What the command printed."""
        titled = [] if title is None else ["--title", title]
        return node.cli("fetch", "--pin", "--depth", 1, *titled, *flags, self.url,
                        **options).stdout

    def keepers(self, nodes):
        """Those whose disks hold as much as all of it."""
        return [node for node in nodes if faults.stored_bytes(node) >= self.bytes]


class Textbook(Course):
    """A Course of 13 files, all of which change from one edition to the next."""

    def __init__(self, web, name="book", film_size=300 * KIB, **options):
        super().__init__(web, name, film_size, **options)
        self.plates = [publish(web, f"/{name}/plate{number}.png", size=20 * KIB, **options)
                       for number in range(8)]
        self.files += self.plates
        self.index.change(self.index.body + b"".join(b"<img src=plate%d.png>" % number
                                                     for number in range(8)))

    def revise(self):
        for file in self.files:
            file.change(file.body + b" " if isinstance(file.body, bytes) else None)


def edition(files):
    """What they hold now, by URL."""
    return {file.url: file.body for file in files}


def login_page(request):
    """What a portal answers, whatever it is asked."""
    request.reply(200, {"Content-Type": "text/html"}, LOGIN_PAGE)


def write_files(folder, files):
    """Fills a folder from {"a/b.txt": body}, and returns it."""
    for name, body in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(bytes(body))
    return folder


def pins(node):
    """The room's sets as the node lists them, by address."""
    return {row["url"]: row for row in json.loads(node.cli("pins", "--json").stdout)}


def wait_for_pin(node, name, /, **fields):
    """Waits until the node lists a set of this address or title with these values: its row."""
    seen = []

    def listed():
        seen[:] = pins(node).values()
        return next((row for row in seen if name in (row["url"], row["title"])
                     and fields.items() <= row.items()), None)

    try:
        return wait_until(listed, f"{node} to list {name} with {fields}")
    except AssertionError as error:
        raise AssertionError(f"{error}, but it said {seen}") from None


def holders(row):
    """The names of the machines that keep a set."""
    return {name.strip() for name in row["holders"].split(",")} - {""}


def markers(node):
    """The files that keep its objects from eviction: one for each body, and each manifest."""
    return set(node.cache.glob("*/*.pin"))


def keeps_files(node):
    """In a room with one set. Every machine keeps the manifest."""
    return len(markers(node)) > 1


def wait_for_pins(node, *urls):
    """Waits until the node lists just these sets."""
    wait_until(lambda: set(pins(node)) == set(urls), f"{node} to list just {urls}")


def press(node, path, **fields):
    """Posts one of the status page's forms."""
    form = urllib.parse.urlencode({"token": token(node), **fields})
    return node.request("POST", path, {"Content-Type": "application/x-www-form-urlencoded"}, form)


def address(node, url):
    """Where a browser on the node's machine opens a URL of a lesson."""
    parts = urllib.parse.urlsplit(url)
    name = parts.hostname + (f".{parts.port}" if parts.port else "")
    return f"http://{name}.localhost:{node.http_address[1]}{url.partition(parts.netloc)[2]}"


def browse(node, link, headers=None, method="GET", body=None):
    """The Response that a browser without a proxy gets for an address under .localhost."""
    host, _, path = link.removeprefix("http://").partition("/")
    assert host.endswith(f".localhost:{node.http_address[1]}"), f"{link} is not at {node}"
    return node.request(method, f"/{path}", {"Host": host, **(headers or {})}, body)


def visit(node, url, headers=None, method="GET", body=None):
    """The Response that a browser gets for a URL of a lesson."""
    return browse(node, address(node, url), headers, method, body)


def links(source):
    """The target of each link of a page, by its text."""
    return {Page(text).text.strip(): Page(tag).elements[0][1]["href"]
            for tag, text in re.findall(r"(?s)(<a\s[^>]*href[^>]*>)(.*?)</a>", source)}


def shelved(node, title):
    """Waits until the node's shelf has a link with this title, and returns its target."""
    return wait_until(lambda: links(node.get("/shelf").text).get(title),
                      f"{title} to be on the shelf of {node}")


@contextlib.contextmanager
def _naming(url):
    try:
        yield
    except AssertionError as error:
        raise AssertionError(f"{url}: {error}") from None


class LessonTestCase(TestCase):
    def tls_origins(self):
        """Two hosts, for nodes with CAFile=authority().file."""
        return self.own(TlsOrigin(name="127.0.0.1")), self.own(TlsOrigin(SecondLoopback()))

    def flood(self, node):
        """Sends 4 MB of other material through the node, each file often enough to be kept."""
        web = self.origin()
        web.add("/flood", size=256 * KIB)
        with node.client() as client:
            for number in range(16):
                for _ in range(3):
                    client.get(web.url(f"/flood?{number}"))
        wait_until_idle([node])

    def assertHeld(self, node, files):
        """The room has each whole, and does not ask the origin for it."""
        for file in files:
            asked = len(file.requests)
            self.assertServed(visit(node, file.url, ONLY_IF_CACHED), file)
            self.assertEqual(len(file.requests), asked, file.url)

    def assertOpens(self, node, bodies):
        """The lesson's address gives this edition()."""
        for url, body in bodies.items():
            with _naming(url):
                self.assertServed(visit(node, url), body)

    def assertHits(self, node, files):
        """As assertHeld(), through the proxy."""
        for file in files:
            asked = len(file.requests)
            with _naming(file.url):
                self.assertServed(node.get(file.url), file)
                self.assertEqual(len(file.requests), asked)

    def named_room(self, *names, **settings):
        """A room whose machines `pins` can tell apart."""
        room = self.room(0, **settings)
        for name in names:
            room.add(Name=name)
        return room

    def assertGone(self, node, files):
        for file in files:
            wait_until(lambda: visit(node, file.url, ONLY_IF_CACHED).status >= 400,
                       f"{file.url} to be gone from {node}")

    def assertFails(self, node, *args, saying, status=1):
        """A command ends with this status, and prints something that matches `saying`."""
        done = node.cli(*args, check=False)
        output = done.stdout + done.stderr
        self.assertEqual(done.returncode, status, output)
        self.assertRegex(output, saying)
        return output
