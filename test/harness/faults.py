"""Ways to mistreat a node: calls that fail, a small disk, and a look at the files of its store."""

import contextlib
import json
import mmap
import os
import re
import struct
import subprocess
import unittest
from pathlib import Path

from .program import need, run
from .waiting import wait_until

BLOCK, SEGMENT = 32 << 10, 2 << 20
MEMORY, FILES, KILL, TEAR = 1, 2, 3, 4  # see faults.c


class Saboteur:
    """Makes one call go wrong in the node that was started with its `env`. Needs glibc."""

    def __init__(self, folder):
        library, plan = folder / "faults.so", folder / "plan"
        run(need("cc", "gcc"), "-shared", "-fPIC", "-o", library, Path(__file__).with_suffix(".c"))
        plan.write_bytes(bytes(8))
        with open(plan, "r+b") as file:
            self._plan = mmap.mmap(file.fileno(), 0)
        self.env = {"LD_PRELOAD": library, "P2PCACHE_FAULTS": plan}

    def close(self):
        self._plan.close()

    @contextlib.contextmanager
    def spoiling(self, kind, number):
        """Spoils the call of this kind with this number, from 1. `struck` says if it came."""
        self._plan[4:] = struct.pack("i", number)
        self._plan[0] = kind
        try:
            yield
        finally:
            self._plan[0] = 0

    @property
    def struck(self):
        return struct.unpack("i", self._plan[4:])[0] <= 0


class Disk:
    """A tmpfs at `path`. Its mount namespace is that of a process which waits for our end."""

    def __init__(self, folder, size):
        self._folder = folder
        self._holder = subprocess.Popen(
            [need("unshare", "util-linux"), "--mount", "sh", "-c",
             'mount -t tmpfs -o "size=$1" tmpfs "$0" && echo mounted && exec cat', folder, size],
            stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        if not self._holder.stdout.readline():
            self.close()
            raise unittest.SkipTest("needs root, to mount a tmpfs")
        self.path = Path(f"/proc/{self._holder.pid}/root{folder}")

    def close(self):
        self._holder.communicate()

    def remount(self, options):
        run(need("nsenter", "util-linux"), "--target", self._holder.pid, "--mount",
            "mount", "-o", f"remount,{options}", self._folder)

    @property
    def free(self):
        status = os.statvfs(self.path)
        return status.f_bavail * status.f_frsize

    def fill(self):
        """Takes all the space that is left, and returns the file that has it."""
        with contextlib.suppress(OSError), open(self.path / "ballast", "wb", buffering=0) as file:
            while file.write(bytes(1 << 16)):
                pass
        return self.path / "ballast"


def segments(node):
    """The files that hold a node's objects, those of each object in their order."""
    names = r"[0-9a-f]{32}-[0-9a-f]{8}-[0-9a-f]{8}\.\d+"
    return sorted((path for path in node.cache.glob("*/*") if re.fullmatch(names, path.name)),
                  key=lambda path: (path.stem, int(path.suffix[1:])))


def stored_bytes(node):
    total = 0
    for path in segments(node):
        with contextlib.suppress(FileNotFoundError):
            total += path.stat().st_size
    return total


def flip(path, offset):
    """Inverts one byte of a file. A negative offset counts from the end."""
    with open(path, "r+b") as file:
        file.seek(offset, os.SEEK_SET if offset >= 0 else os.SEEK_END)
        byte = file.read(1)[0]
        file.seek(-1, os.SEEK_CUR)
        file.write(bytes([byte ^ 0xFF]))


def report(node, name):
    """One of the node's reports, without the cost of starting a command."""
    token = (node.cache / f"p2pcache.token-{node.http_address[1]}").read_text()
    return json.loads(node.get(f"/{name}.json?token={token}").body)


def counters(node):
    return json.loads(node.get("/stats.json").body)["machine"]


def settle(node):
    """Waits until the node has finished its downloads, which outlast their last byte a little."""
    wait_until(lambda: not report(node, "downloads"), f"{node} to finish its downloads")
