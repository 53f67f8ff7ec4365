"""A certificate authority for tests, an Origin that speaks TLS, and nodes that trust them."""

import atexit
import contextlib
import functools
import itertools
import logging
import shutil
import socket
import ssl
import tempfile
import time
from pathlib import Path

from .lab import Lab
from .lan import LOOPBACK
from .origin import Origin
from .pair import PairTestCase
from .program import need, run
from .waiting import background
from .wire import Wire

UNLISTED = "127.0.0.2"  # a node takes 127.0.0.1 and localhost for one host
# Wine ignores a certificate's addresses, so they are there as names too.
LOOPBACK_NAMES = f"DNS:localhost,IP:127.0.0.1,DNS:127.0.0.1,IP:{UNLISTED},DNS:{UNLISTED}"

_CONFIG = """\
[ca]
default_ca = test
[test]
database = index
new_certs_dir = .
rand_serial = yes
unique_subject = no
default_md = sha256
policy = anything
copy_extensions = copy
[anything]
commonName = supplied
[req]
distinguished_name = anything
"""


def _stamp(days):
    return time.strftime("%Y%m%d%H%M%SZ", time.gmtime(time.time() + days * 86400))


class Authority:
    """Signs certificates. `file` is its own, in PEM. All of them have one key, to save time."""

    def __init__(self, name):
        self.folder = Path(tempfile.mkdtemp(prefix="p2pcache-ca-"))
        atexit.register(shutil.rmtree, self.folder, ignore_errors=True)
        self._numbers = itertools.count()
        (self.folder / "config").write_text(_CONFIG)
        (self.folder / "index").touch()
        self.key = self.folder / "key"
        self._openssl("genrsa", "-out", self.key, "2048")
        self.file = self._sign(name, ["basicConstraints=critical,CA:TRUE", "keyUsage=keyCertSign"],
                               (-30, 30), ["-selfsign"])

    def certificate(self, names=LOOPBACK_NAMES, days=(-1, 7), self_signed=False):
        """The file of a server's certificate. `days` is when it is valid, counted from now."""
        return self._sign("a test server", [
            f"subjectAltName={names}", "basicConstraints=CA:FALSE", "extendedKeyUsage=serverAuth"
        ], days, ["-selfsign"] if self_signed else ["-cert", self.file])

    @functools.cache
    def context(self, *args, **options):
        """A server's SSLContext, with such a certificate."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self.certificate(*args, **options), self.key)
        return context

    def _sign(self, name, extensions, days, signer):
        file = self.folder / f"certificate{next(self._numbers)}.pem"
        request = file.with_suffix(".csr")
        self._openssl("req", "-config", "config", "-new", "-key", self.key, "-subj", f"/CN={name}",
                      *(word for one in extensions for word in ("-addext", one)), "-out", request)
        self._openssl("ca", "-config", "config", "-batch", "-notext", "-keyfile", self.key, *signer,
                      "-startdate", _stamp(days[0]), "-enddate", _stamp(days[1]),
                      "-in", request, "-out", file)
        return file

    def _openssl(self, *args):
        run(need("openssl"), *args, cwd=self.folder)


@functools.cache
def authority(name="the test school"):
    """The Authority of that name, which lasts as long as this process."""
    return Authority(name)


class TlsOrigin(Origin):
    """An Origin at https://NAME:PORT. `context` holds its certificate, and may be replaced.

    login: if set, the Authorization without which a request gets 401.
    outage: if set, the status that every request gets.
    """

    login = outage = None

    def __init__(self, host=LOOPBACK, name=None, context=None, ip=None):
        self.name = name or ip or ("localhost" if host is LOOPBACK else host.ip)
        self.context = context or authority().context(
            LOOPBACK_NAMES if host is LOOPBACK else f"IP:{host.ip},DNS:{host.ip}")
        super().__init__(host, ip)
        self.authority = f"{self.name}:{self.port}"

    def url(self, path="/"):
        return f"https://{self.authority}{path}"

    def _answer(self, request):
        locked_out = self.login and request.headers["Authorization"] != self.login
        if not (locked_out or self.outage):
            return super()._answer(request)
        self.requests.append(request)
        request.body
        request.reply(self.outage or 401, {"WWW-Authenticate": 'Basic realm="mirror"'})
        return request.keep_alive

    def _serve(self, wire, connection):
        self._wires.remove(wire)
        try:
            secure = Wire(self.context.wrap_socket(wire.socket.dup(), server_side=True))
        except OSError:
            return  # the client did not like the certificate
        finally:
            wire.close()
        self._wires.add(secure)
        super()._serve(secure, connection)


class SchoolProxy(Origin):
    """Tunnels to these origins, and refuses every other request. `tunnels` counts them."""

    def __init__(self, host, origins):
        super().__init__(host)
        self.tunnels = 0
        self.route("*", lambda request: request.reply(403))
        for origin in origins:
            self.route(origin.authority, functools.partial(self._tunnel, origin))

    def _tunnel(self, origin, request):
        request.keep_alive = False
        self.tunnels += 1
        with self.host.inside():
            far = socket.create_connection((origin.ip, origin.port))
        with far:
            request.wire.send("HTTP/1.1 200 Connection established\r\n\r\n")
            background(pump, far, request.wire.socket)
            pump(request.wire.socket, far)


def pump(source, sink):
    """Copies from one socket to another, until the end."""
    with contextlib.suppress(OSError):
        while data := source.recv(1 << 16):
            sink.sendall(data)
        sink.shutdown(socket.SHUT_WR)


def mapped(url, route="https"):
    """The path at which a node serves an https:// URL."""
    return f"/{route}/{url.removeprefix('https://')}"


def only_programs(folder, *names):
    """The environment of a node that finds these programs and no others."""
    for name in names:
        (folder / name).symlink_to(need(name))
    return {"PATH": folder}


def children(node):
    """The numbers of the processes that a node has started and not yet waited for."""
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            if int(stat.read_text().rpartition(")")[2].split()[1]) == node.process.pid:
                found.append(int(stat.parent.name))
    return found


class TlsTestCase(PairTestCase):
    """Ann and Bob trust the test authority, and have listed the host of `web` in HTTPSHosts.

    The host of `unlisted` is not there. PROGRAMS, if set, are all that the nodes find.
    """

    PROGRAMS = None

    @classmethod
    def setUpClass(cls):
        cls.lab = Lab()
        cls.addClassCleanup(cls.lab.close)
        env = cls.PROGRAMS and only_programs(cls.lab.folder(), *cls.PROGRAMS)
        cls.ann, cls.bob = cls.lab.room(
            2, env=env, **{"CAFile": authority().file, "HTTPSHosts": "localhost", **cls.SETTINGS})

    def setUp(self):
        self.web, self.unlisted = self.tls_origin(), self.tls_origin(ip=UNLISTED)

    def tls_origin(self, **options):
        origin = self.lab.own(TlsOrigin(**options))
        self.addCleanup(lambda: logging.info("---- %s was asked %s", origin.url(), origin.requests))
        return origin
