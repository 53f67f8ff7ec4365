"""Sites that others wrote, from Debian's and npm's packages."""

import re
import unittest
from pathlib import Path

from .lessons import publish
from .program import ROOT

SPHINX = Path("/usr/share/doc/python-cbor2-doc/html"), "python-cbor2-doc"
MKDOCS = Path("/usr/share/doc/mkdocs/html"), "mkdocs-doc"
DOXYGEN = Path("/usr/share/doc/libyaml-dev/html"), "libyaml-doc"
JAVADOC = Path("/usr/share/doc/libcommons-logging-java/api"), "libcommons-logging-java-doc"
LIBRARIES = Path("/usr/share/javascript")

# Each file is past its lifetime on arrival, as it is on the morning after.
STALE = {"cache_control": "max-age=60", "headers": {"Age": 70}}


def publish_package(web, cdn, folder, package):
    """As it is, but what Debian takes from this disk, or from the Internet, comes from `cdn`."""
    if not folder.is_dir():
        raise unittest.SkipTest(f"needs {folder}, from Debian's {package}")
    for file in filter(Path.is_file, folder.rglob("*")):
        body = file.read_bytes()
        if file.suffix == ".html":
            for path in re.findall(f'"file://{LIBRARIES}/([^"]+)', body.decode()):
                publish(cdn, f"/{path}", (LIBRARIES / path).read_bytes(), **STALE)
            body = re.sub(f'(?<=")(file://{LIBRARIES}|https://www.googletagmanager.com)'.encode(),
                          cdn.url("").encode(), body)
        publish(web, f"/{file.relative_to(folder)}", body, **STALE)
    cdn.add("/gtag/js", "", headers={"Content-Type": "text/javascript"})


def npm_package(name):
    folder = ROOT / ".build" / "sites" / "node_modules" / name
    if not folder.is_dir():
        raise unittest.SkipTest(f"needs {name}, from .ci/packages/lessons.sh")
    return folder


def publish_folder(web, folder, prefix=""):
    """As it is, and open to the pages of any host."""
    for file in filter(Path.is_file, folder.rglob("*")):
        publish(web, f"{prefix}/{file.relative_to(folder)}", file.read_bytes(),
                {"Access-Control-Allow-Origin": "*"})
