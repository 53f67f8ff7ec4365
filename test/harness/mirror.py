"""A package mirror made of real servers: Debian's nginx, alone or in front of Verdaccio.

nginx keeps its package's nginx.conf, and gets one site with TLS, HTTP/2 and gzip. As a StockServer
does, it runs on a machine of a Lan, with scratch folders mounted over its own.
"""

import collections
import gzip
import json
import os
import re
import time
import types

from .program import ROOT, need, run
from .tls import authority

_PACKAGE = re.compile(r"\.(whl|tgz|conda|zip)$|/download$")

_SITE = """
log_format counts '$remote_addr $connection {size} $request_uri';
map $http_accept $page {{ default index.html; ~simple.v1.json json; }}
server {{
    listen 443 ssl http2;
    listen {files_port} ssl http2;
    ssl_certificate {certificate};
    ssl_certificate_key {key};
    access_log {log} counts;
    gzip_vary on;
    gzip_static on;
    root {root};
    {locations}
}}
"""

_STATIC = r"""
location ~ ^/simple/.*/$ { rewrite ^ $uri$page last; }
location ~ ^/simple/ { default_type application/vnd.pypi.simple.v1+json; add_header Vary Accept; }
location ~ \.(whl|tgz|conda|zip|zst)$|/download$ { }
location / { default_type text/plain; try_files $uri $uri/package.json =404; }
"""

_TO_VERDACCIO = """
location / {
    proxy_pass http://%s:4873;
    proxy_read_timeout 10m;
    proxy_set_header Host $http_host;
    proxy_set_header X-Forwarded-Proto https;
}
"""

_NGINX = """
mount --bind "$1" /etc/nginx/sites-enabled
mount -t tmpfs tmpfs /run
mount -t tmpfs tmpfs /var/log/nginx
exec "$0" -g "daemon off;"
"""


class Sent:
    """The bytes of bodies that one machine got, and the connections that brought them."""

    def __init__(self):
        self.packages, self.indexes, self.connections = 0, 0, set()


def npm_install(folder, *words):
    """From the user's own registry, into a folder of .build."""
    run(need("npm"), "install", "--prefix", folder, "--ignore-scripts", "--no-audit", "--no-fund",
        *words, timeout_s=None)


def _verdaccio():
    folder = ROOT / ".build" / "verdaccio"
    program = folder / "node_modules" / ".bin" / "verdaccio"
    if not program.exists():
        npm_install(folder, "verdaccio@6")
    return program


class Folder:
    """What a Repository takes for its origin: it writes the files that a server will send."""

    def __init__(self, root, address):
        self.root, self.address = root, address

    def url(self, path="/"):
        return f"https://{self.address}{path}"

    def add(self, path, body, **_):
        file = self.root / (path + "index.html" * path.endswith("/")).lstrip("/")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(body.encode() if isinstance(body, str) else body)
        os.utime(file, (time.time() - 30 * 86400,) * 2)
        return types.SimpleNamespace(url=self.url(path), body=file.read_bytes(), headers={})

    def route(self, path, handler):
        """nginx has its own rules."""


class Mirror:
    """Fill `site`, then start(). `files` is that folder at a second port, as if another host's."""

    FILES_PORT = 8443

    def __init__(self, lab, host):
        self.lab, self.host, self._folder = lab, host, lab.folder()
        self._folder.chmod(0o755)
        self._log, root = self._folder / "log", self._folder / "site"
        self.site, self.files = Folder(root, host.ip), Folder(root, f"{host.ip}:{self.FILES_PORT}")

    def start(self):
        """Indexes are compressed beforehand, or nginx would take processors from the machines."""
        for file in list(self.site.root.rglob("*")):
            if file.is_file() and file.suffix != ".zst" and not _PACKAGE.search(str(file)):
                packed = gzip.compress(file.read_bytes(), 6)
                if len(packed) < file.stat().st_size:
                    self.site.add(f"{file.relative_to(self.site.root)}.gz", packed)
        self._start_nginx(_STATIC, "$body_bytes_sent")

    def _start_nginx(self, locations, size):
        sites, school = self._folder / "sites", authority()
        sites.mkdir()
        (sites / "mirror").write_text(_SITE.format(
            files_port=self.FILES_PORT, key=school.key, log=self._log, root=self.site.root,
            certificate=school.certificate(f"IP:{self.host.ip},DNS:{self.host.ip}"),
            locations=locations, size=size))
        self.lab.server(need("unshare", "util-linux"), "--mount", "sh", "-ec", _NGINX,
                        need("nginx", "nginx-light"), sites, port=443, host=self.host)

    def take_counts(self):
        """What each address was Sent since the last call."""
        counts = collections.defaultdict(Sent)
        for ip, connection, size, path in map(str.split, self._log.read_text().splitlines()):
            counts[ip].connections.add(connection)
            if _PACKAGE.search(path):
                counts[ip].packages += int(size)
            else:
                counts[ip].indexes += int(size)
        os.truncate(self._log, 0)
        return counts


class Verdaccio(Mirror):
    """`site` is its storage. It has no uplink, and nginx only adds TLS and counts."""

    def start(self):
        config = self._folder / "verdaccio.yaml"
        config.write_text(json.dumps({
            "storage": str(self.site.root), "listen": f"{self.host.ip}:4873",
            "web": {"enable": False}, "packages": {"**": {"access": "$all"}},
            "log": {"type": "stdout", "level": "warn"}}))
        self.lab.server(_verdaccio(), "--config", config, port=4873, host=self.host)
        # Its answers leave in chunks, whose framing would vary from one run to the next.
        self._start_nginx(_TO_VERDACCIO % self.host.ip, "$upstream_response_length")
