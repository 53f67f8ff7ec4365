"""A web server that does as the test says, and remembers what it was asked."""

import contextlib
import email.utils
import http.client
import itertools
import math
import re
import socket
import threading
import time
import traceback

from .body import Seeded
from .lan import LOOPBACK
from .ports import reserved_port
from .waiting import background, wait_until
from .wire import Headers, Wire, chunk, to_bytes

_PIECE = 1 << 16


def http_date(seconds_from_now=0):
    return email.utils.formatdate(time.time() + seconds_from_now, usegmt=True)


class Origin:
    """Serves each connection in a thread. An unknown path is a 404.

    requests: every Request so far, in order. connections: how many were accepted.
    """

    def __init__(self, host=LOOPBACK, ip=None):
        self._cleanup = contextlib.ExitStack()
        self.host, self.ip = host, ip or host.ip
        self.port = self._cleanup.enter_context(reserved_port())
        self.authority = f"[{self.ip}]:{self.port}" if ":" in self.ip else f"{self.ip}:{self.port}"
        self.requests = []
        self.connections = 0
        self._handlers = {}
        self._wires = set()
        self._bugs = []
        self._listener = None
        self.start()

    def url(self, path="/"):
        return f"http://{self.authority}{path}"

    def add(self, path, body=None, **options):
        """Publishes and returns a Resource, which see for the options."""
        return self.route(path, Resource(self, path, body, **options))

    def route(self, path, handler):
        """Has handler(request) answer this path with any query, or "*" for every other path."""
        self._handlers[path] = handler
        return handler

    @property
    def bytes_sent(self):
        """Bytes of bodies, without heads and framing."""
        return sum(request.bytes_sent for request in self.requests)

    def wait_for_requests(self, count):
        wait_until(lambda: len(self.requests) >= count, f"request {count} to reach the origin")

    def start(self):
        family = socket.AF_INET6 if ":" in self.ip else socket.AF_INET
        with self.host.inside():
            self._listener = socket.create_server((self.ip, self.port), family=family, backlog=4096)
        self._acceptor = background(self._accept, self._listener)

    def stop(self):
        """Drops every connection and refuses new ones, until start()."""
        if self._listener:
            self._listener.shutdown(socket.SHUT_RDWR)
            self._acceptor.result()
            self._listener.close()
            self._listener = None
        self.drop_connections()

    def drop_connections(self):
        for wire in list(self._wires):
            wire.shutdown(socket.SHUT_RDWR)

    def close(self):
        self.stop()
        self._cleanup.close()
        for handler in self._handlers.values():
            if isinstance(handler, Resource):
                handler.release()
        assert not self._bugs, f"the origin failed:\n{self._bugs[0]}"

    def _accept(self, listener):
        with contextlib.suppress(OSError):
            while True:
                wire = Wire(listener.accept()[0])
                self._wires.add(wire)
                self.connections += 1
                background(self._serve, wire, self.connections)

    def _serve(self, wire, connection):
        try:
            while not wire.at_end() and self._answer(Request(wire, connection)):
                pass
        except OSError:
            pass  # a client may leave at any time
        except Exception:
            self._bugs.append(traceback.format_exc())
        finally:
            self._wires.remove(wire)
            wire.close()

    def _answer(self, request):
        """Returns whether the connection stays open."""
        self.requests.append(request)
        names = request.target, request.path, "*"
        handler = next((self._handlers[name] for name in names if name in self._handlers), None)
        try:
            if handler:
                handler(request)
            else:
                request.reply(404, body=b"not found\n")
            if request.keep_alive:
                request.body  # whatever the handler left unread
        finally:
            request.done = True
        return request.keep_alive


class Request:
    """A request as it reached the origin, and the means to answer it.

    A handler calls reply(), or sends any bytes on `wire` and clears `keep_alive` to hang up.

    connection: the number of the connection that carried it, from 1.
    status, bytes_sent: of the answer. done: the answer has ended, whole or not.
    """

    def __init__(self, wire, connection):
        self.wire, self.connection = wire, connection
        line, self.headers = wire.read_head()
        self.method, self.target, self.version = line.split(" ")
        self.path = self.target.partition("?")[0]
        self.time = time.monotonic()
        self.keep_alive = self.version == "HTTP/1.1" and not self.headers.has("Connection", "close")
        self.status, self.bytes_sent, self.done = None, 0, False
        self._body = None

    def __repr__(self):
        return f"<{self.method} {self.target}: {self.status}, {self.bytes_sent} bytes>"

    @property
    def body(self):
        """Read on first use, so that a handler can also answer before it."""
        if self._body is None:
            if self.status is None and self.headers.has("Expect", "100-continue"):
                self.wire.send("HTTP/1.1 100 Continue\r\n\r\n")
            self._body = b"".join(self.wire.body_pieces(self.headers, until_close=False))
        return self._body

    def reply(self, status=200, headers=None, body=b""):
        length = None if status in (204, 304) else len(body)
        self.send_head(status, Headers(headers).over({"Content-Length": length}))
        if length and self.method != "HEAD":
            self.send_body(to_bytes(body)[:])

    def send_head(self, status, headers=None):
        self.status = status
        headers = Headers(headers).over(
            {"Date": http_date(), "Connection": None if self.keep_alive else "close"})
        self.keep_alive &= not headers.has("Connection", "close")
        reason = http.client.responses.get(status, "Unknown")
        self.wire.send(f"HTTP/1.1 {status} {reason}\r\n{headers}\r\n")

    def send_body(self, data, chunked=False):
        self.bytes_sent += len(data)  # first, so that whoever has the bytes finds them counted
        self.wire.send(chunk(data) if chunked else data)


class Gate:
    """A place in a response where the origin stops until open(). `arrivals` counts who came."""

    def __init__(self, offset, times):
        self.offset, self.times, self.arrivals = offset, times, 0
        self._opened = threading.Event()
        self._lock = threading.Lock()

    def wait_for_arrival(self, count=1):
        wait_until(lambda: self.arrivals >= count, f"response {count} to reach the gate")

    def open(self):
        self._opened.set()

    def meet(self, request):
        with self._lock:
            self.arrivals += 1
            applies = self.arrivals <= self.times
        if applies:
            self._act(request)

    def _act(self, request):
        self._opened.wait()


class Cut(Gate):
    """A place in a response where the origin hangs up."""

    def __init__(self, offset, times, reset):
        super().__init__(offset, times)
        self.reset = reset

    def _act(self, request):
        if self.reset:
            request.wire.reset()
        raise ConnectionAbortedError


class Resource:
    """Something published at `url`. The options are attributes, and may be changed at any time.

    body, size      bytes or text; or else so many seeded bytes, 1000 by default
    cache_control   an hour's lifetime by default; None sends none
    etag, modified  the validators; True makes one up for each version, None sends none
    headers         more fields, which override the usual ones; a value of None drops one
    status          anything but 200 is sent whole, whatever the request's conditions
    ranges          whether a single byte range is honoured; if_range: whether If-Range is
    framing         "length", "chunked" or "close"
    rate            bytes a second, for each response
    """

    def __init__(self, origin, path, body=None, *, size=1000, cache_control="max-age=3600",
                 etag=True, modified=True, headers=None, status=200, ranges=True, if_range=True,
                 framing="length", rate=None):
        self.url = origin.url(path)
        self.cache_control, self.etag, self.modified = cache_control, etag, modified
        self.headers, self.status, self.ranges, self.if_range = headers, status, ranges, if_range
        self.framing, self.rate = framing, rate
        self.requests = []
        self._gates = []
        self._versions = itertools.count(1)
        self._born = int(time.time()) - 30 * 86400
        self.change(body, size)

    def change(self, body=None, size=None):
        """Publishes a new version. Responses under way finish with the old one."""
        number = next(self._versions)
        if body is None:
            body = Seeded(len(self.body) if size is None else size, f"{self.url} {number}")
        self._version = number, body.encode() if isinstance(body, str) else body

    @property
    def body(self):
        return self._version[1]

    @property
    def bytes_sent(self):
        return sum(request.bytes_sent for request in self.requests)

    def hold(self, at=None, times=math.inf):
        """Returns a Gate before byte `at` of the body, or before the head."""
        self._gates.append(Gate(at, times))
        return self._gates[-1]

    def cut(self, at=None, times=1, reset=False):
        """Hangs up before byte `at` of the body, or before the head."""
        self._gates.append(Cut(at, times, reset))
        return self._gates[-1]

    def release(self):
        for gate in self._gates:
            gate.open()

    def __call__(self, request):
        self.requests.append(request)
        request.body
        self._meet_gates(request, None)
        number, body = self._version
        headers = self._headers(number)
        status, span = self._select(request, headers, len(body))
        if status in (204, 304):
            return request.send_head(status, headers)
        if status == 416:
            return request.reply(416, {"Content-Range": f"bytes */{len(body)}"})
        framing = {"length": {"Content-Length": len(span)},
                   "chunked": {"Transfer-Encoding": "chunked"},
                   "close": {"Connection": "close"}}[self.framing]
        if status == 206:
            framing["Content-Range"] = f"bytes {span.start}-{span.stop - 1}/{len(body)}"
        request.send_head(status, headers.over(framing))
        if request.method != "HEAD":
            self._stream(request, body, span, chunked="Transfer-Encoding" in framing)

    def _headers(self, number):
        date = email.utils.formatdate(self._born + 60 * number, usegmt=True)
        return Headers(self.headers).over({
            "Content-Type": "application/octet-stream",
            "Cache-Control": self.cache_control,
            "ETag": f'"v{number}"' if self.etag is True else self.etag or None,
            "Last-Modified": date if self.modified is True else self.modified or None,
            "Accept-Ranges": "bytes" if self.ranges else None,
        })

    def _select(self, request, headers, size):
        """The status and the part of the body to send, in the order of RFC 9110, 13.2.2."""
        asked, whole = request.headers, range(size)
        if self.status != 200 or request.method not in ("GET", "HEAD"):
            return self.status, whole
        if _precondition_fails(asked, headers):
            return 412, range(0)
        if _is_unchanged(asked, headers):
            return 304, range(0)
        wanted = re.fullmatch(r"bytes=(?:(\d+)-(\d*)|-(\d+))", asked["Range"] or "")
        if not (wanted and self.ranges and request.method == "GET"):
            return 200, whole
        if self.if_range and not _if_range_holds(asked["If-Range"], headers):
            return 200, whole
        first, last, suffix = wanted.groups()
        if suffix:
            span = whole[max(0, size - int(suffix)):]
        else:
            span = whole[int(first):int(last) + 1 if last else None]
        return 206 if span else 416, span

    def _stream(self, request, body, span, chunked):
        at, due = span.start, time.monotonic()
        while at < span.stop:
            self._meet_gates(request, at)
            rate = self.rate
            piece = min(_PIECE, math.ceil(rate / 50)) if rate else _PIECE
            gates = [gate.offset for gate in self._gates if (gate.offset or 0) > at]
            stop = min(at + piece, span.stop, *gates)
            if rate:
                due = max(due, time.monotonic() - 0.1) + (stop - at) / rate
                time.sleep(max(0, due - time.monotonic()))
            request.send_body(body[at:stop], chunked)
            at = stop
        if at == len(body):
            self._meet_gates(request, at)  # every byte is out, but not yet the end of the framing
        if chunked:
            request.wire.send(chunk(b""))

    def _meet_gates(self, request, offset):
        for gate in self._gates:
            if gate.offset == offset:
                gate.meet(request)


def _is_later(date, other):
    """None unless both are dates."""
    date, other = email.utils.parsedate_tz(date), email.utils.parsedate_tz(other)
    return date and other and email.utils.mktime_tz(date) > email.utils.mktime_tz(other)


def _tags(field):
    return re.findall(r'\*|"[^"]*"', field or "")


def _names(field, headers):
    return bool({"*", *_tags(headers["ETag"])} & set(_tags(field)))


def _precondition_fails(asked, headers):
    if "If-Match" in asked:
        return not _names(asked["If-Match"], headers)
    return _is_later(headers["Last-Modified"], asked["If-Unmodified-Since"])


def _is_unchanged(asked, headers):
    if "If-None-Match" in asked:
        return _names(asked["If-None-Match"], headers)
    return _is_later(headers["Last-Modified"], asked["If-Modified-Since"]) is False


def _if_range_holds(validator, headers):
    return validator is None or (not validator.startswith("W/")
                                 and validator in (headers["ETag"], headers["Last-Modified"]))
