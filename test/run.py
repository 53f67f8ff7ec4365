#!/usr/bin/env python3
"""Runs the tests: test/*/test_*.py, and each TEST() in test/unit/unit_*.c.

P2PCACHE is the command of the binary under test: ./p2pcache by default, or for instance
`qemu-i386 .build/i686/p2pcache` or `wine64 .build/win64/p2pcache.exe`. A test that does not suit
that build (see harness.only_on) is left out, which is not a skip.
"""
# Each file runs in a worker process, which sends one line of JSON for each test. A worker leads a
# process group, so that whatever it started can be ended with it.

import argparse
import collections
import concurrent.futures
import contextlib
import faulthandler
import importlib
import json
import logging
import os
import re
import signal
import subprocess
import sys
import tempfile
import textwrap
import time
import unittest
from pathlib import Path

from harness import program

HERE = Path(__file__).resolve().parent
TIME_LIMIT_S = 300  # for one test, unless its class sets TIME_LIMIT_S
OUTPUT_LIMIT = 20_000  # bytes of a failed test's output that are shown

# These drive real browsers and package tools, or build for every system.
SLOW = {"test_https_twins", "test_https_tools", "test_https_courses", "test_lesson_offline",
        "test_lesson_browsers", "test_real_servers", "test_status_page", "test_browsers",
        "test_usb", "test_fuzz", "test_chaos", "test_pins_upgrade"}


# ---- The worker ----------------------------------------------------------------------------------

def unit_tests(source):
    """The cases of a C program, as unittest tests that run it once each."""
    under_test = program.UNDER_TEST

    class Unit(unittest.TestCase):
        BUILDS = ("native", "asan", "coverage", *program.EMULATED)

        def __init__(self, case):
            super().__init__()
            self.case = case

        @classmethod
        def setUpClass(cls):
            cls.binary = program.make(f".build/{under_test.build}/{source.stem}")

        def id(self):
            return f"{source.stem}.{self.case}"

        def runTest(self):
            with tempfile.TemporaryDirectory(prefix="p2pcache-") as folder:
                command = [*under_test.launcher, self.binary, self.case]
                status = subprocess.run(command, cwd=folder).returncode
            self.assertFalse(status, "the exit status of the case")

    return [Unit(case) for case in re.findall(r"^TEST\((\w+)\)", source.read_text("utf-8"), re.M)]


def python_tests(source):
    def flatten(suite):
        for item in suite:
            yield from flatten(item) if isinstance(item, unittest.TestSuite) else [item]

    sys.path.append(str(source.parent))
    module = importlib.import_module(source.stem)
    return flatten(unittest.defaultTestLoader.loadTestsFromModule(module))


def suits_build(test):
    """The nearest BUILDS decides: the method's, the class's or the file's."""
    for scope in getattr(test, test._testMethodName), test, sys.modules[test.__module__]:
        if hasattr(scope, "BUILDS"):
            return program.UNDER_TEST.build in scope.BUILDS
    return True


class Reporter(unittest.TestResult):
    """Reports a test after its clean-ups, with its output if it failed."""

    def __init__(self, channel, output):
        super().__init__()
        self.channel, self.output = channel, output
        self.repeats, self.attempts = [], collections.Counter()
        self.started = time.monotonic()

    def startTest(self, test):
        self.report_fixtures()
        self.started = time.monotonic()
        self.output.truncate(0)
        self.set_alarm(getattr(test, "TIME_LIMIT_S", TIME_LIMIT_S))

    def stopTest(self, test):
        self.attempts[test.id()] += 1
        spoilt = any(program.WINE_KEEPS_PORTS in text for _, text in self.failures + self.errors)
        if spoilt and self.attempts[test.id()] < 3:
            self.failures, self.errors = [], []
            self.repeats.append(type(test)(test._testMethodName))
        else:
            self.report(test.id())
        self.set_alarm(TIME_LIMIT_S)

    def set_alarm(self, seconds):
        """Interrupts a test that takes too long, and gives up if its clean-ups hang too."""
        def interrupt(*_):
            raise TimeoutError(f"the test took more than {seconds} s")

        signal.signal(signal.SIGALRM, interrupt)
        signal.alarm(seconds)
        faulthandler.dump_traceback_later(seconds + 60, exit=True)

    def report_fixtures(self):
        """What went wrong between tests belongs to a setUpClass or the like."""
        for fixture, _ in (self.errors + self.skipped)[:1]:
            self.report(fixture.id())

    def report(self, name):
        problems = [text if test.id() == name else f"{test.id()}\n{text}"
                    for test, text in self.failures + self.errors]
        problems += ["passed, but is marked as failing\n" for _ in self.unexpectedSuccesses]
        if problems:
            outcome, detail = "failed", "".join(problems) + tail(self.output)
        elif self.skipped:
            outcome, detail = "skipped", self.skipped[0][1]
        else:
            outcome, detail = "passed", ""
        record = [name, outcome, detail, time.monotonic() - self.started]
        print(json.dumps(record), file=self.channel, flush=True)
        self.failures, self.errors, self.skipped, self.unexpectedSuccesses = [], [], [], []


def work(source, words):
    channel = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    reporter = Reporter(channel, open(2, "r+b", buffering=0, closefd=False))
    reporter.set_alarm(TIME_LIMIT_S)
    try:
        tests = unit_tests(source) if source.suffix == ".c" else python_tests(source)
    except unittest.SkipTest as reason:
        reporter.addSkip(None, str(reason))
        return reporter.report(source.stem)
    whole = not words or f"{source.parent.name}/" in words
    chosen = [test for test in tests
              if suits_build(test) and (whole or any(word in test.id() for word in words))]
    while chosen:
        unittest.TestSuite(chosen).run(reporter)
        chosen, reporter.repeats = reporter.repeats, []
    reporter.report_fixtures()


def tail(file):
    start = max(0, os.fstat(file.fileno()).st_size - OUTPUT_LIMIT)
    return os.pread(file.fileno(), OUTPUT_LIMIT, start).decode(errors="replace")


# ---- The runner ----------------------------------------------------------------------------------

class Run:
    def __init__(self, options):
        self.options = options
        self.outcomes = []
        self.workers = set()

    def run_all(self):
        # Larger files tend to take longer, so they start first.
        sources = sorted([*HERE.glob("*/test_*.py"), *HERE.glob("unit/unit_*.c")],
                         key=lambda source: -source.stat().st_size)
        if self.options.only and not self.options.words:
            sources = [source for source in sources
                       if (source.stem in SLOW) == (self.options.only == "slow")]
        pool = concurrent.futures.ThreadPoolExecutor(self.options.jobs)
        try:
            list(pool.map(self.run_file, sources))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            for worker in list(self.workers):
                end_group(worker)
            pool.shutdown()

    def run_file(self, source):
        command = [sys.executable, "-u", __file__, "--worker", source, *self.options.words]
        with tempfile.TemporaryDirectory(prefix="p2pcache-") as scratch, \
                open(Path(scratch, "output"), "a+b") as output, \
                subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
                                 stderr=output, env={**os.environ, "TMPDIR": scratch},
                                 start_new_session=True) as worker:
            os.chmod(scratch, 0o711)  # servers such as Squid drop root, and must still get in
            self.workers.add(worker)
            for line in worker.stdout:
                self.record(*json.loads(line))
            status = worker.wait()
            end_group(worker)
            self.workers.remove(worker)
            if status != 0:
                self.record(source.stem, "failed", f"ended with status {status}\n{tail(output)}", 0)

    def record(self, name, outcome, detail, seconds):
        if outcome == "skipped" and self.options.no_skips:
            outcome, detail = "failed", f"skipped, which is not allowed: {detail}"
        self.outcomes.append((outcome, name))
        if outcome == "failed":
            say(f"FAIL  {name}\n{textwrap.indent(detail.rstrip(), '      ')}\n")
        elif outcome == "skipped":
            say(f"skip  {name}: {detail}")
        elif not self.options.quiet:
            say(f"ok    {name}" + (f" ({seconds:.1f} s)" if seconds >= 1 else ""))

    def summarise(self):
        """Prints the closing lines, and returns whether the run is a success."""
        count = collections.Counter(outcome for outcome, _ in self.outcomes)
        say("")
        for outcome, name in sorted(self.outcomes):
            if outcome == "failed":
                say(f"failed: {name}")
        if not count:
            say("No test matches.")
        skipped = f", {count['skipped']} skipped" if count["skipped"] else ""
        say(f"{count['passed']} passed, {count['failed']} failed{skipped}")
        return bool(count) and not count["failed"]


def say(text):
    print(text + "\n", end="", flush=True)  # one write, so that threads do not mix their lines


def end_group(worker):
    with contextlib.suppress(ProcessLookupError):
        os.killpg(worker.pid, signal.SIGKILL)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", metavar="WORD",
                        help="run only tests with one of these in their file.Class.name, "
                             "or in a folder, as in room/")
    parser.add_argument("-j", "--jobs", type=int, default=min(8, (os.cpu_count() or 1) + 1),
                        help="files to run at once (default: %(default)s)")
    parser.add_argument("-q", "--quiet", action="store_true", help="do not list passed tests")
    parser.add_argument("--only", choices=("quick", "slow"),
                        help="without a WORD, run just those files")
    parser.add_argument("--no-skips", action="store_true", help="count a skip as a failure")
    parser.add_argument("--worker", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_intermixed_args()
    if options.worker:
        return work(options.worker, options.words)

    # A shell has its background jobs ignore SIGINT, which the tests of Ctrl-C must not inherit.
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, signal.default_int_handler)
    run = Run(options)
    try:
        if program.UNDER_TEST.is_windows:
            program.wine_prefix()  # made here, so that the workers share it
        run.run_all()
    except KeyboardInterrupt:
        return "Interrupted."
    return 0 if run.summarise() else 1


if __name__ == "__main__":
    sys.exit(main())
