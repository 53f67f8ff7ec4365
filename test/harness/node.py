"""p2pcache processes, alone and in rooms."""

import contextlib
import json
import logging
import os
import signal
import subprocess
import unittest
from pathlib import Path

from .lan import LOOPBACK
from .ports import accepts, reserved_port
from .program import UNDER_TEST, WINE_KEEPS_PORTS, check_sanitizers, environment
from .waiting import PATIENCE_S, together, wait_until

KEY = "the passphrase of the test lab"


class Node:
    """One machine's p2pcache, with its configuration, cache and home in `folder`.

    Keyword arguments are its settings. A Path is spelt for the program, a list is joined with
    commas, a bool is on or off, and None leaves the setting out. On loopback it has ports of its
    own and Discovery is off. On a host of a Lan it has the usual ports and discovers its peers.

    close() fails if the node crashed, would not stop, or was caught by a sanitizer.
    """

    def __init__(self, folder, host=LOOPBACK, program=UNDER_TEST, env=None, **settings):
        if program.is_windows and host is not LOOPBACK:
            # Wine's server opens a program's sockets, and it is outside the namespace.
            raise unittest.SkipTest("Wine cannot run on a Lan; set BUILDS = harness.LINUX")
        self.folder, self.host, self.program, self.env = folder, host, program, env or {}
        self.config, self.cache = folder / "p2pcache.conf", folder / "cache"
        self.home, self._log = folder / "home", folder / "output"
        self.home.mkdir(parents=True)
        self._log.touch()
        self.process = None
        self._cleanup = contextlib.ExitStack()
        self.settings = {"Key": KEY, "CacheFilePath": self.cache}
        if host is LOOPBACK:
            self.settings.update(PeerAddress=host.ip, Discovery="off")
            for name in "HTTPPort", "Port":
                self.settings[name] = self._cleanup.enter_context(reserved_port())
        self.configure(**settings)

    def __repr__(self):
        return f"<node {self.address}>"

    # ---- Where it is

    @property
    def address(self):
        """As its peers know it: "ip:port"."""
        ip = self.settings.get("PeerAddress") or self.host.ip
        return f"{ip}:{self.settings.get('Port') or 7380}"

    @property
    def http_address(self):
        return "127.0.0.1", int(self.settings.get("HTTPPort") or 3128)

    def url(self, path=""):
        """Its proxy URL, or with a path one of its own pages."""
        return "http://%s:%d" % self.http_address + path

    # ---- Its life

    def configure(self, **settings):
        """Rewrites the configuration file, for the next start."""
        self.settings.update(settings)
        if self.host is LOOPBACK:
            assert self.settings["Discovery"] in ("off", False), "broadcast only on a Lan"
        lines = [f"{name} = {self._spell(value)}\n" for name, value in self.settings.items()
                 if value is not None and value != []]
        self.config.write_text("".join(lines), "utf-8")

    def _spell(self, value):
        if isinstance(value, bool):
            return "on" if value else "off"
        if isinstance(value, list):
            return ", ".join(map(self._spell, value))
        return self.program.spell(value)

    def start(self, *args, **popen_options):
        """Runs `p2pcache run -c FILE ARGS...`, and waits until the proxy accepts."""
        assert not self.running, f"{self} is running already"
        env = environment(**{**self.program.variables(self.home), **self.env})
        with self.host.inside(), open(self._log, "ab") as log:
            self.process = subprocess.Popen(
                self.program.command("run", "-c", self.config, *args), cwd=self.home, env=env,
                stdin=subprocess.DEVNULL, stdout=log, stderr=log, **popen_options)
        wait_until(lambda: self._listens() or not self.running, f"{self} to listen")
        if not self.running:
            raise AssertionError(f"{self} ended with status {self._reap()}:\n{self.output}")
        return self

    @property
    def running(self):
        return self.process is not None and self.process.poll() is None

    def stop(self):
        """Asks it to end, as a shutdown of the machine would, and waits until it has."""
        if self.running:
            self.thaw()
            if self.program.is_windows:
                self.cli("stop")
            else:
                self.process.terminate()
        if self.process:
            status = self.wait()
            assert status in (0, -signal.SIGTERM), f"{self} ended with status {status}"

    def wait(self):
        """Waits for it to end, and returns its exit status."""
        try:
            self.process.wait(PATIENCE_S)
        except subprocess.TimeoutExpired:
            self.kill()
            raise AssertionError(f"{self} did not end within {PATIENCE_S} s") from None
        return self._reap()

    def kill(self):
        """A power cut, except that the kernel still closes its connections."""
        self.process.kill()
        status = self._reap()
        assert status in (0, -signal.SIGKILL), f"{self} had ended with status {status}"

    def freeze(self):
        """Stops it dead, with its sockets open."""
        self.process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def restart(self, **settings):
        self.stop()
        self.configure(**settings)
        return self.start()

    def close(self):
        with self._cleanup:
            self._cleanup.callback(self._review_output)
            if self.running and self.program.is_windows:
                self._stop_by_request()
            self.stop()

    def _stop_by_request(self):
        """As `stop` does, without the cost of a second process. A kill is the last resort: Wine's
        server, which all tests share, does not always survive losing a busy program."""
        self.thaw()
        with contextlib.suppress(OSError, AssertionError, subprocess.TimeoutExpired):
            token = (self.cache / f"p2pcache.token-{self.http_address[1]}").read_text()
            if self.request("POST", "/stop", body=f"token={token}").status == 200:
                self.process.wait(PATIENCE_S)
        self.process.kill()
        self.process.wait()
        self.process = None

    def _review_output(self):
        logging.info("---- output of %s\n%s", self, self.output[-3000:])
        check_sanitizers(self.output, self)

    def _reap(self):
        process, self.process = self.process, None
        status = process.wait()
        if self.program.is_windows and status < 0:
            wait_until(lambda: not self._listens(), WINE_KEEPS_PORTS)
        return status

    def _listens(self):
        with self.host.inside():
            return accepts(self.http_address)

    # ---- What it says

    @property
    def output(self):
        """All that it has printed, over every start."""
        return self._log.read_text("utf-8", "replace")

    def wait_for_output(self, text):
        wait_until(lambda: text in self.output, f"{self} to print {text!r}")

    @property
    def memory_kb(self):
        """Its resident memory: (now, at its peak)."""
        lines = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        status = dict(line.split(":", 1) for line in lines)
        return int(status["VmRSS"].split()[0]), int(status["VmHWM"].split()[0])

    def cli(self, *args, **options):
        """Runs `p2pcache ARGS... -c FILE`. It must succeed, unless check=False."""
        with self.host.inside():
            return self.program.run(*args, "-c", self.config, home=self.home,
                                    **{"env": self.env, **options})

    def peers(self):
        return json.loads(self.cli("peers", "--json").stdout)

    def stats(self):
        return json.loads(self.cli("stats", "--json").stdout)

    def online(self):
        """The addresses of the peers that it takes to be online."""
        return {peer["address"] for peer in self.peers() if peer["state"] == "online"}

    # ---- Using it as a proxy

    def client(self, **options):
        """A new connection, which is closed with the node at the latest."""
        return self._cleanup.enter_context(self.host.client(self.http_address, **options))

    def get(self, url, headers=None):
        return self.request("GET", url, headers)

    def request(self, method, url, headers=None, body=None):
        """The whole Response, over a connection of its own."""
        with self.host.client(self.http_address) as client:
            return client.request(method, url, headers, body)

    def open(self, url, headers=None):
        """The Response as soon as its head has come, over a connection of its own."""
        return self.client().open(url, headers)


class Room(list):
    """Nodes that know each other. The settings given here apply to each, also to later ones."""

    SEEDS = 8  # how many of the others a node on loopback is told about

    def __init__(self, folder, **settings):
        super().__init__()
        self.folder, self.settings = folder, settings

    def grow(self, hosts, **settings):
        """Starts a node on each host, or so many on loopback, and returns them once all meet."""
        hosts = [LOOPBACK] * hosts if isinstance(hosts, int) else hosts
        new = [Node(self.folder / f"node{number}", host, **{**self.settings, **settings})
               for number, host in enumerate(hosts, len(self))]
        self.extend(new)
        for node in new:
            if node.host is LOOPBACK and "Peers" not in node.settings:
                others = [other for other in self if other.running or other in new]
                others.remove(node)
                node.configure(Peers=[other.address for other in others[:self.SEEDS]])
        together(Node.start, new)
        self.wait_until_met()
        return new

    def add(self, host=LOOPBACK, **settings):
        return self.grow([host], **settings)[0]

    def wait_until_met(self):
        """Waits until each running node has all the other running ones online."""
        running = [node for node in self if node.running]
        for node in running:
            others = {other.address for other in running if other is not node}
            wait_until(lambda: others <= node.online(), f"{node} to meet {sorted(others)}")

    def close(self):
        together(Node.close, self)
