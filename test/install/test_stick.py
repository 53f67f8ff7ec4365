"""Running from a stick, with no settings, as a user without rights."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import harness
from harness import only_on, wait_until
from harness.node import Node
from harness.program import environment
from harness.stick import copy_program, snapshot

BUILDS = harness.LINUX

NOBODY = {"user": 65534, "group": 65534, "extra_groups": []}


class BareNode(Node):
    """Started as `p2pcache run` by a user without rights, from a folder on the stick."""

    def start(self):
        with self.host.inside(), open(self._log, "ab") as log:
            self.process = subprocess.Popen(
                self.program.command("run"), cwd=self.program.file.parent, stdout=log, stderr=log,
                env=environment(HOME=self.home), **NOBODY)
        self.wait_for_output("To use it")
        return self


class FromAStick(harness.TestCase):
    def setUp(self):
        self.net, self.media = self.lan(), self.folder()
        self.web = self.origin(self.net.host())
        self.media.chmod(0o755)
        self.stick = self.media / "clé de l'école"
        self.program = copy_program(self.stick)

    def plug_into(self, name):
        node = self.own(BareNode(self.media / name, self.net.host(), self.program))
        shutil.chown(node.home, NOBODY["user"])
        return node

    def assertShare(self, ann, bob):
        wait_until(lambda: ann.online() and bob.online(), "the two to meet")
        file = self.web.add("/file", size=100_000)
        self.assertServed(ann.get(file.url), file, "origin")
        self.assertServed(bob.get(file.url), file, "peer")

    def test_one_stick_makes_one_lab_and_can_be_pulled(self):
        self.stick.chmod(0o777)
        ann, bob = self.plug_into("Zoë A").start(), self.plug_into("Zoë B").start()
        self.assertIn(f"{self.stick}/p2pcache.key (new", ann.output)
        self.assertEqual(set(snapshot(self.stick)), {self.program.file.name, "p2pcache.key"})
        self.assertIn(f"{ann.home}/.cache/p2pcache", ann.output)
        shutil.rmtree(self.stick)
        ann.program = bob.program = harness.UNDER_TEST
        self.assertShare(ann, bob)

    @only_on("native", "x86_64")
    def test_a_started_node_needs_no_file_and_no_page_from_the_stick(self):
        def all_in_memory():
            pages = re.findall(rf"(?s)/{self.stick.name}/p2pcache\nSize: +(\d+).*?Rss: +(\d+)",
                               (process / "smaps").read_text())
            return pages and all(size == resident for size, resident in pages)

        process = Path(f"/proc/{self.plug_into('ann').start().process.pid}")
        wait_until(all_in_memory, "the whole program to be read in")
        self.assertEqual(os.readlink(process / "cwd"), "/")
        self.assertNotIn(str(self.stick), harness.run("ls", "-l", process / "fd").stdout)

    def test_a_read_only_stick_with_a_key_makes_a_lab(self):
        (self.stick / "p2pcache.key").write_text("our lab\r\n")
        self.assertShare(self.plug_into("ann").start(), self.plug_into("bob").start())

    @harness.only_on(*harness.NATIVE, "x86_64")  # with a sanitizer, it is too large to install
    def test_a_read_only_stick_without_a_key_says_what_to_copy(self):
        node = self.plug_into("ann").start()
        self.assertRegex(node.output, rf"{node.home}/.config/p2pcache/p2pcache.key\n.*copy it")
        root = node.home / "root"
        root.mkdir()
        shutil.chown(root, NOBODY["user"])
        listed = self.program.run("install", "--root", root, home=node.home, **NOBODY).stdout
        self.assertIn("a copy of /etc/p2pcache/p2pcache.key", " ".join(listed.split()))

    def test_another_user_may_look_but_not_stop(self):
        node = self.plug_into("ann").start()
        with node.host.inside():
            as_other = dict(NOBODY, user=65533, home=self.media, check=False)
            self.assertEqual(self.program.run("stats", **as_other).returncode, 0)
            self.assertIn("only the user", self.program.run("stop", **as_other).stderr)
        self.assertTrue(node.running)


class Frugality(harness.TestCase):
    @only_on("native", "x86_64")
    def test_an_idle_node_reads_and_writes_nothing(self):
        """Its timers are sped up. bench_idle.py watches the usual ones, and every kind of call."""
        ann, bob = self.room(2, HeartBeatInterval="10ms", AdvertiseInterval="10ms",
                             FreshnessListCheckInterval="10ms")
        process = Path(f"/proc/{ann.process.pid}")

        def wakings():
            return sum(int(re.search(r"\nvoluntary\w+:\s+(\d+)", file.read_text())[1])
                       for file in process.glob("task/*/status"))

        def quiet_spell():
            before, until = (process / "io").read_text(), wakings() + 300
            wait_until(lambda: wakings() > until, "the timers to run")
            return (process / "io").read_text() == before

        self.assertTrue(quiet_spell() or quiet_spell())

    @only_on(*harness.NATIVE, "x86_64", "i686")
    def test_64_busy_clients_fit_in_256_descriptors(self):
        web, ann = self.origin(), self.node()
        limited = harness.Program(harness.need("prlimit", "util-linux"), "--nofile=256",
                                  *harness.UNDER_TEST.command())
        bob = self.node(program=limited, Peers=ann.address)
        wait_until(lambda: ann.online() and bob.online(), "the two to meet")
        files = [web.add(f"/{number}", size=300_000) for number in range(64)]
        for file in files[::2]:
            ann.get(file.url)
        for _ in range(2):
            for file, response in zip(files, harness.together(lambda f: bob.get(f.url), files)):
                self.assertServed(response, file)
        self.assertEqual({len(file.requests) for file in files[1::2]}, {1})
