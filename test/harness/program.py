"""The binary under test, the other builds of it, and the tools that a test may need."""

import atexit
import ctypes
import fcntl
import os
import re
import shlex
import shutil
import subprocess
import tempfile
import threading
import unittest
from pathlib import Path

from .waiting import PATIENCE_S

ROOT = Path(__file__).resolve().parents[2]

# The released commits, oldest first.
RELEASES = re.search(r"^RELEASED = (.+)", (ROOT / "Makefile").read_text(), re.M)[1].split()

# A file or class says `BUILDS = NATIVE` if it does not depend on the binary under test, or suits
# only the ordinary one; or `BUILDS = LINUX` if it cannot run under Wine.
NATIVE = ("native", "coverage")
EMULATED = ("i686", "aarch64", "arm")
LINUX = (*NATIVE, "asan", "tsan", "x86_64", *EMULATED)

# Wine's server now and then keeps the listening socket of a program that was killed. That says
# nothing about the program, so the runner repeats a test that fails while waiting for this.
WINE_KEEPS_PORTS = "Wine's server to close the ports of a node that was killed"

_ADDR_NO_RANDOMIZE = 0x40000
_SANITIZER_REPORT = re.compile(r"(ERROR|WARNING|FATAL|SUMMARY): \w+Sanitizer|: runtime error: ")
_NOT_INHERITED = re.compile(r"(?i:.*_proxy)|XDG_.*|(WAYLAND_)?DISPLAY|MAKE(FLAGS|LEVEL)|MFLAGS")


def only_on(*builds):
    """Sets BUILDS for one test: @only_on(*LINUX), @only_on("win64")."""
    def mark(test):
        test.BUILDS = builds
        return test
    return mark


def need(tool, package=None):
    """The path of a tool. Without it, the test is skipped."""
    places = [os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin", "/usr/lib/wine"]
    if path := shutil.which(tool, path=os.pathsep.join(places)):
        return path
    raise unittest.SkipTest(f"needs {tool}, from Debian's {package or tool}")


def shared_file(name):
    """The path of reference material beside the checkout. Without it, the test is skipped."""
    path = ROOT.parent / "shared" / name
    if not path.exists():
        raise unittest.SkipTest(f"needs ../shared/{name}")
    return path


def environment(**extra):
    """Ours, less whatever would lead a child to the user's own proxy, folders or screen."""
    kept = {name: value for name, value in os.environ.items() if not _NOT_INHERITED.fullmatch(name)}
    return {**kept, **{name: str(value) for name, value in extra.items()}}


def run(*command, check=True, env=None, timeout_s=4 * PATIENCE_S, **options):
    """Runs a command to its end, and returns the CompletedProcess, with its output as text."""
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    command = list(map(str, command))
    done = subprocess.run(command, env=environment(**env or {}), timeout=timeout_s,
                          capture_output=True, encoding="utf-8", errors="replace", **options)
    check_sanitizers(done.stderr, shlex.join(command))
    if check and done.returncode != 0:
        raise AssertionError(f"{shlex.join(command)} ended with status {done.returncode}:\n"
                             f"{done.stdout}{done.stderr}")
    return done


def check_sanitizers(output, who):
    if report := _SANITIZER_REPORT.search(output):
        start = output.rfind("\n", 0, report.start()) + 1
        raise AssertionError(f"a sanitizer caught {who}:\n{output[start:start + 10_000]}")


def make(target):
    """Brings a file of the Makefile up to date, and returns its path. Others who want it wait."""
    lock = ROOT / ".build" / "locks" / target.replace("/", "-")
    lock.parent.mkdir(parents=True, exist_ok=True)
    with open(lock, "w") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        run("make", "-s", target, cwd=ROOT, timeout_s=None)
    return ROOT / target


class Program:
    """A p2pcache binary, after the words that launch it, if it needs an emulator."""

    def __init__(self, *command):
        *launcher, file = command
        self.launcher = [need(launcher[0]), *launcher[1:]] if launcher else []
        self.file = Path(file).resolve()
        self.is_windows = self.file.suffix == ".exe"
        if self.is_windows:
            self.build = "win64"
        elif launcher and Path(launcher[0]).name.startswith("qemu-"):
            self.build = Path(launcher[0]).name.split("-")[1].replace("i386", "i686")
        else:
            self.build = self.file.parent.name if self.file.parent.name in LINUX else "native"

    @classmethod
    def windows(cls):
        """The 64-bit Windows build, whichever build is under test."""
        need("x86_64-w64-mingw32-gcc", "gcc-mingw-w64-x86-64-win32")
        return cls(need("wine64"), make(".build/win64/p2pcache.exe"))

    @classmethod
    def released(cls, commit=RELEASES[-1]):
        """A release for Linux, the newest by default: room.add(program=Program.released())."""
        if run(need("git"), "cat-file", "-e", commit, cwd=ROOT, check=False).returncode:
            raise unittest.SkipTest(f"needs the git history, with the released commit {commit}")
        return cls(make(f".build/released/{commit}/p2pcache"))

    def spell(self, value):
        """A value as this program must be given it: a Path becomes Z:\\... under Wine."""
        if self.is_windows and isinstance(value, Path):
            return "Z:" + str(value.absolute()).replace("/", "\\")
        return str(value)

    def command(self, *args):
        return [*self.launcher, str(self.file), *map(self.spell, args)]

    def variables(self, home):
        """What its environment needs, so that it keeps to scratch folders."""
        if self.is_windows:
            return {"HOME": home, **_wine_variables(wine_prefix())}
        return {"HOME": home, "UBSAN_OPTIONS": "print_stacktrace=1"}

    def run(self, *args, home, env=None, **options):
        """As run(), in the folder `home`."""
        options.setdefault("cwd", home)
        return run(*self.command(*args), env={**self.variables(home), **(env or {})}, **options)


_wine_lock = threading.Lock()


def wine_prefix():
    """A scratch Wine prefix, which lasts as long as this process and is shared with its children.

    Its server and services are started here, detached from any output: if a test's command started
    them, they would hold that command's pipes open for ever.
    """
    with _wine_lock:
        if "P2PCACHE_WINEPREFIX" not in os.environ:
            wine, server = need("wine64"), need("wineserver", "wine")
            home = Path(tempfile.mkdtemp(prefix="p2pcache-wine-"))
            prefix = home / "prefix"
            prefix.mkdir()
            quiet = dict(env=environment(HOME=home, **_wine_variables(prefix)),
                         stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL,
                         stderr=subprocess.DEVNULL)
            atexit.register(shutil.rmtree, home, ignore_errors=True)
            atexit.register(subprocess.run, [server, "--wait"], **quiet)
            atexit.register(subprocess.run, [server, "--kill"], **quiet)
            subprocess.run([server, "--persistent"], check=True, **quiet)
            # Any program boots Wine. wineboot would do so twice, and leave two service managers.
            subprocess.run([wine, "cmd", "/c", "exit"], check=True, **quiet)
            os.environ["P2PCACHE_WINEPREFIX"] = str(prefix)
        return Path(os.environ["P2PCACHE_WINEPREFIX"])


def _wine_variables(prefix):
    """Also makes this thread fit to start Wine."""
    # Debian's Wine has no preloader, and ends without a word if the heap falls on an address that
    # Windows reserves. Without random addresses it never does.
    ctypes.CDLL(None).personality(_ADDR_NO_RANDOMIZE)
    # Debian's Wine looks for its server under TMPDIR, and starts a second one if that differs.
    return {"WINEPREFIX": prefix, "TMPDIR": prefix.parent, "WINEDEBUG": "-all", "LC_ALL": "C.UTF-8",
            "WINEDLLOVERRIDES": "mscoree,mshtml,winemenubuilder.exe,winedbg.exe="}


def _under_test():
    """Children, which may work in another folder, inherit the command with its full path."""
    program = Program(*shlex.split(os.environ.get("P2PCACHE", "")) or [ROOT / "p2pcache"])
    os.environ["P2PCACHE"] = shlex.join(program.command())
    return program


UNDER_TEST = _under_test()
