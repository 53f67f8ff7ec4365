"""Debian's web servers, each with the very settings that its package installs.

So that those can stay as they are, a server gets a machine of a Lan for its port 80, and scratch
folders mounted over the ones that it serves and writes. That needs root.
"""

import contextlib
import socket

from .program import need
from .waiting import background

_PREPARE = """
mount --bind "$1" /var/www/html
mount -t tmpfs tmpfs /run
mount -t tmpfs -o mode=1777 tmpfs "/var/log/$2"
"""

# The package of each, and the script that runs it in the foreground. $0 is the program.
_SERVERS = {
    "nginx": ("nginx-light", 'exec "$0" -g "daemon off;"'),
    "apache2": ("apache2", '. /etc/apache2/envvars; mkdir "$APACHE_RUN_DIR"; '
                           'exec "$0" -D FOREGROUND'),
    "lighttpd": ("lighttpd", 'exec "$0" -D -f /etc/lighttpd/lighttpd.conf'),
}


class StockServer:
    """`name` serves the folder `site`, on `host`. The Lab or TestCase `lab` ends it."""

    def __init__(self, lab, name, host, site):
        package, script = _SERVERS[name]
        self.host = host
        need("mount")
        lab.server(need("unshare", "util-linux"), "--mount", "sh", "-ec", _PREPARE + script,
                   need(name, package), site, name, port=80, host=host)


class Tap:
    """A port of the test's loopback that leads to a StockServer, and counts what that sends.

    bytes_sent: heads and bodies, without the packets' own headers.
    """

    def __init__(self, server, port):
        self.server, self.port, self._counts = server, port, []
        self._listener = socket.create_server(("127.0.0.1", port), backlog=128)
        background(self._accept)

    def url(self, path="/"):
        return f"http://127.0.0.1:{self.port}{path}"

    @property
    def bytes_sent(self):
        return sum(self._counts)

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        while True:
            background(self._carry, self._listener.accept()[0])

    def _carry(self, near):
        with self.server.host.inside():
            far = socket.create_connection((self.server.host.ip, 80))
        with near, far:
            upward = background(_pour, near, far, [])
            _pour(far, near, self._counts)
            upward.result()


def _pour(source, sink, counts):
    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    with contextlib.suppress(OSError):
        while data := source.recv(1 << 16):
            counts.append(len(data))
            sink.sendall(data)
    with contextlib.suppress(OSError):
        sink.shutdown(socket.SHUT_WR)
