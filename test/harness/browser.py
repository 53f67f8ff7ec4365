"""Headless Chromium, driven over its DevTools pipe.

    browser = self.own(Browser(self.folder(), proxy=node))
    browser.load(url)
    browser.wait_for("document.querySelector('#done')")
    self.assertIn("hello", browser.dom)
"""

import base64
import contextlib
import itertools
import json
import logging
import os
import signal
import socket
import subprocess
from pathlib import Path

from .lan import LOOPBACK
from .program import environment, need
from .waiting import PATIENCE_S, wait_until

_FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
    --disable-component-update --disable-sync --disable-dev-shm-usage --mute-audio --hide-scrollbars
    --remote-debugging-pipe""".split()

# Chromium reads commands from descriptor 3 and answers on 4.
_LAUNCHER = "sh", "-c", 'exec "$@" 3<&0 4>&0 </dev/null', "sh"


class Traffic:
    """The addresses that a tab and its frames and workers have asked for, by their outcome."""

    def __init__(self):
        self.pending, self.loaded, self.failed = {}, set(), set()

    def begin(self, request, url):
        if url.startswith("http"):
            self.pending[request] = url

    def end(self, request, outcome=None):
        """outcome: `loaded` or `failed`, or None for a request that the browser withdrew."""
        url = self.pending.pop(request, None)
        if url and outcome is not None:
            outcome.add(url)


class Tab:
    """What a test does with any browser, given its go(), evaluate() and loading().

    errors: the page's uncaught exceptions and failed loads so far.
    console: its errors other than failed loads. traffic: its Traffic, once watch() was called.
    """

    def forget(self):
        self.errors, self.console, self.traffic = [], [], Traffic()

    @property
    def dom(self):
        """The page's HTML, as its scripts have left it."""
        return self.evaluate("document.documentElement.outerHTML")

    @property
    def text(self):
        """What a reader sees, with a blank between cells and between lines."""
        return " ".join(self.evaluate("document.body?.innerText ?? ''").split())

    def load(self, url):
        """As go(), and returns the DOM."""
        self.go(url)
        return self.dom

    def wait_for(self, expression):
        wait_until(lambda: self.evaluate(f"!!({expression})"), f"{expression} in the page")

    def wait_for_text(self, words):
        wait_until(lambda: words in self.text, f"the page to say {words!r}")

    def click(self, selector):
        self.evaluate(f"""{{ const target = document.querySelector({json.dumps(selector)});
                             target.focus(); target.click() }}""")

    def follow(self, selector):
        """Clicks, and waits for the page that comes of it."""
        with self.loading():
            self.click(selector)

    def keep_picture(self, name):
        """Saves a screenshot for people to look at, if P2PCACHE_PICTURES names a folder."""
        if folder := os.environ.get("P2PCACHE_PICTURES"):
            Path(folder, f"{name}.png").write_bytes(self.screenshot())


class Browser(Tab):
    """One tab, in a new profile in `folder`. It reaches only loopback, or its host's Lan.

    On a Lan it also knows `names`, {name: ip}, and then takes any certificate.
    """

    def __init__(self, folder, proxy=None, flags=(), size=(1100, 800), host=LOOPBACK, names=None):
        rules = [f"MAP {name} {ip}" for name, ip in (names or {}).items()]
        rules += "MAP * ~NOTFOUND", "EXCLUDE 127.0.0.1", "EXCLUDE *localhost"
        if host is not LOOPBACK:
            rules.append("EXCLUDE 10.77.0.*")
        command = [need("chromium"), *_FLAGS, *flags, f"--user-data-dir={folder / 'profile'}",
                   f"--host-resolver-rules={', '.join(rules)}"]
        if names:
            # Without isolation, in_frames() finds the frames of other sites in this tab's process.
            command += ["--ignore-certificate-errors", "--disable-site-isolation-trials"]
        if proxy:
            # Only loopback uses the proxy, which would otherwise carry Chromium's calls home.
            command += [f"--proxy-server={proxy.url()}", "--proxy-bypass-list=*;<-loopback>"]
        if os.geteuid() == 0:
            command.append("--no-sandbox")
        self.forget()
        self._log, self._numbers, self._session, self._loaded = (
            folder / "output", itertools.count(1), {}, False)
        self._pipe, theirs = socket.socketpair()
        self._pipe.settimeout(4 * PATIENCE_S)
        self._unread = b""
        with theirs, host.inside(), open(self._log, "wb") as log:
            self._process = subprocess.Popen(
                [*_LAUNCHER, *command, "about:blank"], env=environment(HOME=folder, TMPDIR=folder),
                stdin=theirs, stdout=log, stderr=log, start_new_session=True)
        try:
            tab = self.call("Target.createTarget", url="about:blank")
            self._session = self.call("Target.attachToTarget", **tab, flatten=True)
            for domain in "Page", "Runtime", "Log":
                self.call(f"{domain}.enable")
            self.resize(*size)
        except BaseException:
            self.close()
            raise

    def close(self):
        """Chromium ends when its pipe closes."""
        self._pipe.close()
        try:
            self._process.wait(PATIENCE_S)
        except subprocess.TimeoutExpired:
            os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
        logging.info("---- output of Chromium\n%s\n%s",
                     self._log.read_text(errors="replace")[-1500:], self.errors)

    def go(self, url):
        """Goes to a page, and waits for its load event."""
        with self.loading():
            error = self.call("Page.navigate", url=url).get("errorText")
            assert not error, f"{url}: {error}"

    @contextlib.contextmanager
    def loading(self):
        """For a block that leads to another page. Waits for that page's load event."""
        self._loaded = False
        yield
        while not self._loaded:
            self._receive()

    def evaluate(self, script, **where):
        """The value of JavaScript in the page. A promise is awaited."""
        answer = self.call("Runtime.evaluate", expression=script, awaitPromise=True,
                           returnByValue=True, userGesture=True, **where)
        assert "exceptionDetails" not in answer, f"{script} threw {answer['result']}"
        return answer["result"].get("value")

    def watch(self):
        """From now on, records the traffic, and asks for everything anew."""
        self.call("Network.enable")
        self.call("Network.setCacheDisabled", cacheDisabled=True)
        self.call("Target.setAutoAttach", autoAttach=True, waitForDebuggerOnStart=True,
                  flatten=True)

    def in_frames(self, script):
        """The value of JavaScript in the page, and then in each of its frames."""
        values, trees = [], [self.call("Page.getFrameTree")["frameTree"]]
        for tree in trees:
            trees += tree.get("childFrames", [])
            world = self.call("Page.createIsolatedWorld", frameId=tree["frame"]["id"],
                              worldName="test")
            values.append(self.evaluate(script, contextId=world["executionContextId"]))
        return values

    def type(self, words):
        """Presses keys in the field that has the focus."""
        for letter in words:
            self.call("Input.dispatchKeyEvent", type="keyDown", key=letter, text=letter)
            self.call("Input.dispatchKeyEvent", type="keyUp", key=letter)

    def middle_of(self, selector):
        """Where an element is in the window: (x, y)."""
        return tuple(self.evaluate(f"""{{
            const box = document.querySelector({json.dumps(selector)}).getBoundingClientRect();
            [box.x + box.width / 2, box.y + box.height / 2] }}"""))

    def mouse(self, place, *moves):
        """Has the real pointer do these at (x, y): "Moved", "Pressed" or "Released"."""
        for move in moves:
            self.call("Input.dispatchMouseEvent", type=f"mouse{move}", x=place[0], y=place[1],
                      button="none" if move == "Moved" else "left", clickCount=1)

    def resize(self, width, height):
        self.call("Emulation.setDeviceMetricsOverride", width=width, height=height,
                  deviceScaleFactor=1, mobile=False)

    def screenshot(self):
        """The whole page, as the bytes of a PNG."""
        size = self.call("Page.getLayoutMetrics")["cssContentSize"]
        shot = self.call("Page.captureScreenshot", captureBeyondViewport=True,
                         clip={**size, "scale": 1})
        return base64.b64decode(shot["data"])

    def call(self, method, **params):
        """The result of any command of the DevTools protocol."""
        number = self._send(self._session, method, params)
        while (answer := self._receive()).get("id") != number:
            pass
        assert "error" not in answer, f"{method}: {answer['error']}"
        return answer["result"]

    def _send(self, session, method, params):
        command = {"id": next(self._numbers), "method": method, "params": params, **session}
        self._pipe.sendall(json.dumps(command).encode() + b"\0")
        return command["id"]

    def _receive(self):
        while b"\0" not in self._unread:
            more = self._pipe.recv(1 << 20)
            assert more, "Chromium ended"
            self._unread += more
        text, self._unread = self._unread.split(b"\0", 1)
        message = json.loads(text)
        event, params = message.get("method", ""), message.get("params")
        if event == "Page.loadEventFired":
            self._loaded = True
        elif event == "Runtime.exceptionThrown":
            details = params["exceptionDetails"]
            self.errors.append(details.get("exception", {}).get("description", details["text"]))
            self.console.append(self.errors[-1])
        elif event == "Runtime.consoleAPICalled" and params["type"] == "error":
            self.console.append(" ".join(str(word.get("value", word.get("description")))
                                         for word in params["args"]))
        elif event == "Log.entryAdded" and params["entry"]["level"] == "error":
            self.errors.append(f"{params['entry'].get('url')}: {params['entry']['text']}")
            if params["entry"]["source"] != "network":
                self.console.append(params["entry"]["text"])
        elif event == "Target.attachedToTarget" and params["waitingForDebugger"]:
            for method in "Network.enable", "Runtime.enable", "Runtime.runIfWaitingForDebugger":
                self._send({"sessionId": params["sessionId"]}, method, {})
        elif event.startswith("Network."):
            self._note_traffic(event.removeprefix("Network."), params)
        return message

    def _note_traffic(self, event, params):
        traffic, request = self.traffic, params.get("requestId")
        if event == "requestWillBeSent":
            traffic.begin(request, params["request"]["url"])
        elif event == "responseReceived" and params["response"]["status"] >= 400:
            traffic.end(request, traffic.failed)
        elif event == "responseReceived" and params["type"] == "Media":
            traffic.end(request, traffic.loaded)  # a film's request may stay open
        elif event == "loadingFinished":
            traffic.end(request, traffic.loaded)
        elif event == "loadingFailed":
            traffic.end(request, None if params.get("canceled") else traffic.failed)
