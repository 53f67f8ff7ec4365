"""A client of an HTTP proxy, whose responses say where they came from."""

import contextlib
import functools
import itertools
import re
import socket

from .waiting import PATIENCE_S
from .wire import Headers, Wire, to_bytes


class Client(Wire):
    """One connection to (ip, port), kept alive until it is closed, and never opened again.

    For a request that open() cannot say, send() any bytes and call response().
    """

    def __init__(self, address, timeout_s=PATIENCE_S):
        super().__init__(socket.create_connection(address, timeout_s))

    def get(self, url, headers=None):
        return self.request("GET", url, headers)

    def request(self, method, url, headers=None, body=None):
        """The Response, read to its end."""
        return self.open(url, headers, method, body).finish()

    def open(self, url, headers=None, method="GET", body=None):
        """The Response, as soon as its head has come."""
        self.ask(url, headers, method, body)
        return self.response(method)

    def ask(self, url, headers=None, method="GET", body=None):
        """Sends a request without waiting. The URL goes out byte for byte."""
        authority = re.match(r"(?:\w+://)?([^/?#]*)", url)[1]
        defaults = {"Host": authority or "%s:%d" % self.socket.getpeername()[:2],
                    "Content-Length": None if body is None else len(body)}
        head = f"{method} {url} HTTP/1.1\r\n{Headers(headers).over(defaults)}\r\n"
        self.send(to_bytes(head) + to_bytes(body or b"")[:])

    def response(self, method="GET", interim=False):
        """The next Response. One with a status of 1xx, other than 101, comes only if interim."""
        while True:
            response = Response(self, method)
            if interim or response.status >= 200 or response.status == 101:
                return response

    def tunnel(self, authority, headers=None):
        """The Response to CONNECT. After a 200, this connection leads to the far end."""
        return self.open(authority, headers, "CONNECT")


class Response:
    """A status, a reason and headers, and a body that is read on demand.

    Reading a body that ends before its framing says so raises CutShort.
    """

    def __init__(self, wire, method):
        self.wire = wire
        self.line, self.headers = wire.read_head()
        parts = re.fullmatch(r"(HTTP/1\.[01]) (\d{3}) (.*)", self.line)
        assert parts, f"malformed status line: {self.line!r}"
        self.version, self.status, self.reason = parts[1], int(parts[2]), parts[3]
        empty = (method == "HEAD" or self.status < 200 or self.status in (204, 304)
                 or method == "CONNECT" and self.status < 300)
        self._pieces = iter(()) if empty else wire.body_pieces(self.headers, until_close=True)
        self._kept = bytearray()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def __repr__(self):
        return f"<{self.line}; Cache-Status: {self.headers['Cache-Status']}>"

    def close(self):
        self.wire.close()

    def wait_for(self, count):
        """Reads until at least count bytes of the body are in, and returns the first count."""
        while len(self._kept) < count:
            piece = next(self._pieces, None)
            assert piece, f"the body ends after {len(self._kept)} bytes, before {count}"
            self._kept += piece
        return bytes(self._kept[:count])

    def finish(self):
        for piece in self._pieces:
            self._kept += piece
        return self

    def pieces(self):
        """The body from its start, without keeping what had not been read yet."""
        return itertools.chain([bytes(self._kept)], self._pieces)

    @property
    def body(self):
        return bytes(self.finish()._kept)

    @property
    def text(self):
        return self.body.decode()

    @functools.cached_property
    def cache_status(self):
        """The parameters that the nearest p2pcache gave (RFC 9211): {"hit": True, "ttl": 59}."""
        last = _split(",", self.headers["Cache-Status"] or "")[-1]
        name, *parameters = _split(";", last)
        return dict(map(_parameter, parameters)) if name == "p2pcache" else {}

    @property
    def hit(self):
        """Whether the origin was left alone."""
        return "hit" in self.cache_status

    @property
    def source(self):
        """Where the body came from: "local", "peer", "origin", or None if no node says."""
        return self.cache_status.get("detail")


def _split(separator, text):
    parts = re.findall(rf'(?:"(?:\\.|[^"\\])*"|[^"{separator}])+', text)
    return [part.strip() for part in parts] or [""]


def _parameter(text):
    name, equals, value = text.partition("=")
    with contextlib.suppress(ValueError):
        return name, int(value)
    return name, value.strip('"') if equals else True


def check_body(response, expected, span=None):
    """Fails unless the body is expected, or that range of it. Streams, so any size will do."""
    span = range(len(expected)) if span is None else span
    at = span.start
    for piece in response.pieces():
        wanted = expected[at:min(at + len(piece), span.stop)]
        if piece != wanted:
            same = next((i for i, (a, b) in enumerate(zip(piece, wanted)) if a != b), len(wanted))
            raise AssertionError(f"{response} is wrong at byte {at + same}: "
                                 f"{piece[same:same + 40]}, not {wanted[same:same + 40]}")
        at += len(piece)
    assert at == span.stop, f"{response} ends at byte {at}, not {span.stop}"
