"""Nothing that root trusts is writable by the service's user.

With --root, `install` only lists its commands. Those that change owners and modes are run here on
the scratch system, and the user nobody stands for the service's.
"""

import os
import re
import shlex
import shutil
import unittest
from pathlib import Path

import harness
from harness import Program, need, run
from installing import DEBIAN, Story

BUILDS = (*harness.NATIVE, "x86_64")

NOBODY = 65534
CONFIG, KEY = "etc/p2pcache/p2pcache.conf", "etc/p2pcache/p2pcache.key"
CACHE = "var/cache/p2pcache"

SYSTEM = {**DEBIAN, "srv/marks/7b.txt": "", "srv/shared/p2pcache/notes.txt": ""}

# What the service's user might have put into a configuration that an earlier release let it write.
NOT_TO_BE_GIVEN = [
    "/", "/etc", "/etc/", "/etc/p2pcache", "/etc/p2pcache/cache", "/etc/./p2pcache//new/cache",
    "/usr/local/bin", "/srv/marks", "/srv/shared", "/srv/shared/p2pcache",
    "/var/cache/p2pcache/../../../etc", "/var/cache/new/../../../etc/p2pcache",
    "/var/cache/p2pcache/link", "/var/cache/p2pcache/link/p2pcache/cache", "cache", ".",
]


class Ownership(Story):
    def setUp(self):
        if os.geteuid():
            raise unittest.SkipTest("needs root, to give files to another user")
        need("find", "findutils")
        super().setUp()
        self.addCleanup(os.umask, os.umask(0o022))
        self.new_system()

    def new_system(self):
        self.root = self.folder().resolve()
        self.root.chmod(0o755)
        self.system(SYSTEM)

    def install(self, *args, program=None, **options):
        done = (program or self.program).run("install", *args, "--root", self.root, home=self.home,
                                             **options)
        for line in re.findall(r"(?m)^  not run +(.*)", done.stdout):
            for command in re.split(r" && |; ", line.replace("$(id -g p2pcache)", str(NOBODY))):
                if re.match("ch(own|grp|mod) ", command):
                    self.run_in_system(*shlex.split(command))
        return done

    def run_in_system(self, tool, *words):
        def moved(word):
            if not word.startswith("/"):
                return word.replace("p2pcache", str(NOBODY))
            path = Path(f"{self.root}{word}")
            self.assertTrue(path.resolve().is_relative_to(self.root), word)
            return path
        run(tool, *map(moved, words))

    def service_finds(self, *test):
        """What passes a test of find(1) for the service's user."""
        found = run("find", ".", "!", "-type", "l", "(", *test, ")", "-printf", r"%P\n",
                    cwd=self.root, user=NOBODY, group=NOBODY, extra_groups=[], check=False)
        return set(found.stdout.splitlines())

    def given(self):
        """What the service's user may write, or owns and so may make writable."""
        self.assertIn("etc/passwd", self.service_finds("-readable"))
        return self.service_finds("-writable", "-o", "-user", NOBODY)

    def contents(self):
        return {str(path.relative_to(self.root)) for path in self.root.rglob("*")} | {""}

    def install_the_release(self):
        released = shutil.copy(Program.released("f52396a").file, self.stick / "released")
        self.install(program=Program(released))
        self.assertIn(CONFIG, self.given())

    def test_the_service_reads_its_settings_and_key_and_writes_only_its_cache(self):
        for options in [], ["-o", "ParentProxy=pupil:secret@127.0.0.9:8080"]:
            self.install(*options)
            self.assertEqual(self.given(), {CACHE})
            self.assertLessEqual({CONFIG, KEY}, self.service_finds("-readable"))
        for secret in CONFIG, KEY:
            self.assertEqual(self.mode(secret) & 0o007, 0, secret)

    def test_an_upgrade_takes_back_what_the_release_gave_away(self):
        self.install_the_release()
        self.install()
        self.assertEqual(self.given(), {CACHE})
        self.assertLessEqual({CONFIG, KEY}, self.service_finds("-readable"))

    def test_a_cache_folder_that_install_makes_is_the_services(self):
        for wanted, made in ("/srv/new/cache", "srv/new/cache"), ("/srv", "srv/p2pcache"):
            self.new_system()
            for _ in range(2):
                self.install("-o", f"CacheFilePath={wanted}")
                self.assertEqual(self.given(), {made})

    def check_nothing_is_given(self, install_with):
        """`install` may refuse a folder, or choose another."""
        for folder in NOT_TO_BE_GIVEN:
            with self.subTest(folder):
                self.new_system()
                self.install()
                (self.root / CACHE / "link").symlink_to("../../../etc")
                before = self.contents() - {CACHE}
                install_with(folder)
                given = self.given()
                self.assertEqual(given & before, set())
                self.assertEqual([name for name in given if name.startswith("etc/p2pcache")], [])

    def test_no_other_folder_is_given_to_it_for_an_edited_configuration(self):
        def install_with(folder):
            (self.root / CONFIG).write_text(f"CacheFilePath = {folder}\n")
            self.install(check=False)
        self.check_nothing_is_given(install_with)

    def test_nor_for_an_option(self):
        self.check_nothing_is_given(
            lambda folder: self.install("-o", f"CacheFilePath={folder}", check=False))
