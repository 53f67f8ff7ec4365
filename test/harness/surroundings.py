"""A wall clock and a DNS that the test controls. They work on the NATIVE builds only."""

import time
from pathlib import Path

from .program import need, run


class Surroundings:
    """For nodes started with `env=surroundings.env`. They know no names but those given here."""

    def __init__(self, folder):
        self.folder = folder
        library = folder / "surroundings.so"
        run(need("cc", "gcc"), "-shared", "-fPIC", "-o", library,
            Path(__file__).with_suffix(".c"), "-ldl")
        self.env = {"LD_PRELOAD": library, "P2PCACHE_SURROUNDINGS": folder}

    def set_clock(self, seconds_since_1970):
        self._write("clock", int(seconds_since_1970 - time.time()))

    def set_name(self, name, *ips):
        self._write(f"name-{name}", " ".join(ips))

    def silence(self, name):
        """Looking it up takes a second, and fails."""
        self.set_name(name, "silent")

    def _write(self, name, value):
        draft = self.folder / "draft"
        draft.write_text(str(value))
        draft.replace(self.folder / name)
