"""Headless Firefox, driven over WebDriver BiDi. It is used as browser.Browser is."""

import base64
import contextlib
import itertools
import json
import logging
import os
import re
import signal
import socket
import struct
import subprocess

from .browser import Tab
from .program import environment, need
from .waiting import PATIENCE_S, wait_until

_EVENTS = ["browsingContext.load", "log.entryAdded", "network.fetchError",
           "network.responseCompleted"]

# Runs a command that sees the file $0 as /etc/hosts. Nothing else does.
_WITH_HOSTS = "--mount", "sh", "-c", 'mount --bind "$0" /etc/hosts && exec "$@"'

# How Firefox reports a request that it ended itself, on leaving a page or seeking in a film.
_WITHDRAWN = "NS_BINDING_ABORTED", "NS_ERROR_PARSED_DATA_CACHED"


class _WebSocket:
    """As much of a client of RFC 6455 as Firefox needs."""

    def __init__(self, port):
        self.socket = socket.create_connection(("127.0.0.1", port), 4 * PATIENCE_S)
        self._file = self.socket.makefile("rb")
        self.socket.sendall(
            f"GET /session HTTP/1.1\r\nHost: 127.0.0.1:{port}\r\nUpgrade: websocket\r\n"
            f"Connection: Upgrade\r\nSec-WebSocket-Key: {'A' * 22}==\r\n"
            "Sec-WebSocket-Version: 13\r\n\r\n".encode())
        line = self._file.readline()
        assert b" 101 " in line, line
        while self._file.readline().strip():
            pass

    def close(self):
        self._file.close()
        self.socket.close()

    def send(self, text):
        mask = b"mask"  # Firefox refuses one of zeros
        data = bytes(a ^ b for a, b in zip(text.encode(), itertools.cycle(mask)))
        size = (bytes([0x80 | len(data)]) if len(data) < 126
                else struct.pack(">BH", 0x80 | 126, len(data)))
        self.socket.sendall(b"\x81" + size + mask + data)

    def receive(self):
        message, last = b"", False
        while not last:
            head = self._file.read(2)
            assert len(head) == 2 and head[0] & 15 < 8, "Firefox ended"
            last, size = head[0] & 0x80, head[1]
            if size >= 126:
                size = int.from_bytes(self._file.read(2 if size == 126 else 8), "big")
            message += self._file.read(size)
        return message


class Firefox(Tab):
    """One tab, in a new profile in `folder`. Firefox calls home, so it needs a host of a Lan.

    hosts: a file to take for /etc/hosts. Firefox then takes any certificate.
    """

    def __init__(self, folder, host, size=(1100, 800), hosts=None):
        command = [need("firefox-esr"), "--headless", "--no-remote", "--profile", folder,
                   "--remote-debugging-port", "0", "about:blank"]
        if hosts:
            command = [need("unshare", "util-linux"), *_WITH_HOSTS, hosts, *command]
        self.forget()
        self._log, self._numbers = folder / "output", itertools.count(1)
        self._link, self._tab, self._loaded = None, None, False
        with host.inside(), open(self._log, "wb") as log:
            self._process = subprocess.Popen(
                command, env=environment(HOME=folder, TMPDIR=folder), stdin=subprocess.DEVNULL,
                stdout=log, stderr=log, start_new_session=True)
        try:
            port = wait_until(lambda: re.search(rb"ws://127.0.0.1:(\d+)\n", self._log.read_bytes()),
                              "Firefox to listen", 4 * PATIENCE_S)[1]
            with host.inside():
                self._link = _WebSocket(int(port))
            self.call("session.new", capabilities={
                "alwaysMatch": {"acceptInsecureCerts": bool(hosts)}})
            self._tab = self.call("browsingContext.create", type="tab")["context"]
            self.call("session.subscribe", events=_EVENTS, contexts=[self._tab])
            self.call("browsingContext.setViewport", context=self._tab,
                      viewport=dict(zip(("width", "height"), size)))
        except BaseException:
            self.close()
            raise

    def close(self):
        if self._link:
            self._link.close()
        os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        logging.info("---- output of Firefox\n%s\n%s",
                     self._log.read_text(errors="replace")[-1500:], self.errors)

    def go(self, url):
        """Goes to a page, and waits for its load event."""
        with self.loading():
            self.call("browsingContext.navigate", context=self._tab, url=url, wait="complete")

    @contextlib.contextmanager
    def loading(self):
        """For a block that leads to another page. Waits for that page's load event."""
        self._loaded = False
        yield
        while not self._loaded:
            self._receive()

    def evaluate(self, script, frame=None):
        """The value of JavaScript in the page. A promise is awaited."""
        answer = self.call("script.evaluate", expression=script, awaitPromise=True,
                           target={"context": frame or self._tab}, userActivation=True)
        assert answer["type"] == "success", f"{script} threw {answer['exceptionDetails']['text']}"
        return _plain(answer["result"])

    def watch(self):
        """From now on, records the traffic, and asks for everything anew."""
        self.call("session.subscribe", contexts=[self._tab],
                  events=["network.beforeRequestSent", "network.responseStarted"])
        self.call("network.setCacheBehavior", cacheBehavior="bypass")

    def in_frames(self, script):
        """The value of JavaScript in the page, and then in each of its frames."""
        frames = self.call("browsingContext.getTree", root=self._tab)["contexts"]
        for frame in frames:
            frames += frame["children"]
        return [self.evaluate(script, frame["context"]) for frame in frames]

    def type(self, words):
        """Presses keys in the field that has the focus."""
        keys = [{"type": move, "value": key} for key in words for move in ("keyDown", "keyUp")]
        self.call("input.performActions", context=self._tab,
                  actions=[{"type": "key", "id": "keyboard", "actions": keys}])

    def screenshot(self):
        """The whole page, as the bytes of a PNG."""
        shot = self.call("browsingContext.captureScreenshot", context=self._tab, origin="document")
        return base64.b64decode(shot["data"])

    def call(self, method, **params):
        """The result of any command of WebDriver BiDi."""
        number = next(self._numbers)
        self._link.send(json.dumps({"id": number, "method": method, "params": params}))
        while (answer := self._receive()).get("id") != number:
            pass
        assert "error" not in answer, f"{method}: {answer['error']}: {answer['message']}"
        return answer["result"]

    def _receive(self):
        message = json.loads(self._link.receive())
        event, params = message.get("method"), message.get("params")
        if event == "browsingContext.load":
            self._loaded |= params["context"] == self._tab
        elif event == "log.entryAdded" and params["level"] == "error":
            if not params["text"].startswith(_WITHDRAWN):
                self.errors.append(params["text"])
                self.console.append(params["text"])
        elif event and event.startswith("network."):
            self._note_traffic(event.removeprefix("network."), params)
        return message

    def _note_traffic(self, event, params):
        traffic, url = self.traffic, params["request"]["url"]
        request = params["request"]["request"], params["redirectCount"]
        if event == "beforeRequestSent":
            if params["request"]["destination"] not in ("object", "embed"):  # it tells no end
                traffic.begin(request, url)
        elif event == "responseStarted":
            if params["response"]["status"] >= 400:  # it may go on to withdraw the request
                traffic.end(request, traffic.failed)
        elif event == "fetchError" and params["errorText"] not in _WITHDRAWN:
            self.errors.append(f"{url}: {params['errorText']}")
            traffic.end(request, traffic.failed)
        elif event == "fetchError" or params["response"]["status"] // 100 == 3:
            traffic.end(request)
        elif params["response"]["status"] >= 400:
            self.errors.append(f"{url}: {params['response']['status']}")
            traffic.end(request, traffic.failed)
        else:
            traffic.end(request, traffic.loaded)


def _plain(remote):
    """A remote value of BiDi as JSON would give it."""
    if remote["type"] == "array":
        return list(map(_plain, remote["value"]))
    if remote["type"] == "object":
        return {name: _plain(value) for name, value in remote["value"]}
    return remote.get("value")
