"""What a node shows to people: its page as a parser sees it, and commands on a terminal."""

import contextlib
import html.parser
import os
import pty
import re
import subprocess

from .program import check_sanitizers, environment
from .waiting import PATIENCE_S, background, wait_until


def token(node):
    node.get("/messages.json")  # a node that answers has written it
    return (node.cache / f"p2pcache.token-{node.http_address[1]}").read_text()


def own_page(node, path="/"):
    """The path of a page as the node's own user opens it."""
    return f"{path}?token={token(node)}"


class Page(html.parser.HTMLParser):
    """text: all that a reader sees. elements: the tag and the attributes of each."""

    def __init__(self, source):
        super().__init__()
        self.text, self.elements = "", []
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += "" if self.cdata_elem else f"{data} "

    def bytes_of(self, name):
        """The exact figure behind a rounded one."""
        return next(int(fields["title"].split()[0]) for _, fields in self.elements
                    if fields.get("id") == name)


def page_text(node, path="/"):
    """What the node's own user reads on a page, with one blank between words."""
    return " ".join(Page(node.get(own_page(node, path)).text).text.split())


def wait_for_page(node, pattern):
    """Waits until the status page matches a pattern, and returns its text."""
    try:
        return wait_until(lambda: re.search(pattern, page_text(node)), repr(pattern)).string
    except AssertionError as error:
        raise AssertionError(f"{error}, but the page said: {page_text(node)}") from None


class Command:
    """`p2pcache ARGS...` for a node, while it runs. It prints to a terminal, or else to a pipe."""

    def __init__(self, node, *args, terminal=True):
        ours, theirs = pty.openpty() if terminal else os.pipe()
        self._printed = b""
        self.process = subprocess.Popen(
            node.program.command(*args, "-c", node.config), cwd=node.home,
            env=environment(**node.program.variables(node.home)),
            stdin=subprocess.DEVNULL, stdout=theirs, stderr=theirs)
        os.close(theirs)
        self._reader = background(self._read, ours)

    def _read(self, file):
        with contextlib.suppress(OSError):  # how a terminal ends
            while piece := os.read(file, 4096):
                self._printed += piece
        os.close(file)

    @property
    def output(self):
        return self._printed.decode(errors="replace")

    def wait_for(self, text):
        wait_until(lambda: text in self.output, f"the command to print {text!r}")

    def wait(self):
        """Returns its exit status."""
        self._reader.result(PATIENCE_S)
        return self.process.wait(PATIENCE_S)

    def close(self):
        self.process.kill()
        self.wait()
        check_sanitizers(self.output, self.process.args)
