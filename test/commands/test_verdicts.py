"""The page, `doctor` and `peers` agree on who is missing and on what is wrong."""

import shutil

import harness
from harness.lessons import Course, press, wait_for_pin
from harness.line import wait_for_peers
from harness.watching import page_text, wait_for_page

BUILDS = (*harness.NATIVE, "asan")


class Story(harness.TestCase):
    def setUp(self):
        self.nodes = self.room(0)
        self.teacher = self.nodes.add(Name="teacher")

    def assertAllFind(self, node, pattern):
        """`doctor` has such a thing to fix, and the page and `peers` have it in the same words."""
        wait_for_page(node, pattern)
        done = node.cli("doctor", check=False)
        self.assertRegex(done.stdout, rf"(?m)^FIX .*{pattern}")
        self.assertEqual(done.returncode, 1)
        self.assertRegex(node.cli("peers").stdout, pattern)
        self.assertNotIn("Nothing to fix", page_text(node))


class Faults(Story):
    def test_a_desk_whose_disk_is_full(self):
        desk = self.nodes.add(Name="desk-1", MinFreeDisk="3T")
        desk.get(self.origin().add("/file").url)
        self.assertAllFind(self.teacher, "desk-1.*disk")
        self.assertAllFind(desk, "disk")

    def test_a_desk_whose_folder_has_become_unwritable(self):
        desk, web = self.nodes.add(Name="desk-1"), self.origin()
        for shard in (desk.cache / f"{number:02x}" for number in range(256)):
            shutil.rmtree(shard, ignore_errors=True)
            shard.touch()  # not even root can write into that
        for number in range(5):
            desk.get(web.add(f"/{number}").url)
        self.assertAllFind(self.teacher, "desk-1.*(store|write)")

    def test_a_desk_that_has_no_cache(self):
        desk = self.nodes.add(Name="desk-1", CacheSize=0)
        for node in self.teacher, desk:
            self.assertAllFind(node, "CacheSize is 0")

    def test_a_lesson_that_no_machine_that_is_on_holds(self):
        desk, course = self.nodes.add(Name="desk-1"), Course(self.origin())
        desk.cli("fetch", "--title", "Fractions", "--depth", 1, "--copies", 1, course.url)
        wait_for_pin(self.teacher, course.url, holders="desk-1")
        wait_for_page(self.teacher, "1 lesson ready")
        desk.stop()
        self.assertAllFind(self.teacher, "Fractions")
        self.assertIn("0 of 1 lesson", page_text(self.teacher))
        desk.start()
        wait_for_page(self.teacher, "(?<!of )1 lesson ready .*Nothing to fix")

    def test_a_desk_that_works_offline_alone_is_pointed_out(self):
        self.nodes.add(Name="desk-1").cli("set", "Offline", "on")
        wait_for_page(self.teacher, r"desk-1.{,60}[Oo]ffline.* Lessons Web address")


class Firewall(harness.TestCase):
    BUILDS = harness.NATIVE

    def test_a_machine_learns_that_its_own_firewall_keeps_the_others_out(self):
        net = self.lan()
        web, hosts = self.origin(net.host()), [net.host(), net.host()]
        hosts[1].filter("""table ip wall {
            chain input { type filter hook input priority 0; tcp dport 7380 drop; }
        }""")
        ann, walled = self.room(hosts)
        file = web.add("/file", size=200_000)
        for node in walled, ann:
            self.assertServed(node.get(file.url), file)
        self.assertNotIn("Nothing to fix", wait_for_page(walled, "firewall"))
        self.assertRegex(walled.cli("doctor", check=False).stdout, "(?m)^FIX .*firewall")


class Absence(Story):
    def setUp(self):
        super().setUp()
        self.desk = self.nodes.add(Name="desk-1")
        self.desk.stop()
        wait_for_peers(self.teacher, [])

    def test_a_machine_that_fails_to_start_in_the_morning_is_missed(self):
        self.teacher.restart()
        self.assertRegex(page_text(self.teacher), r"1 of 2 machines on .*desk-1")
        self.assertRegex(self.teacher.cli("peers").stdout, r"desk-1 .*(ago|since)")
        self.desk.start()
        wait_for_page(self.teacher, "2 machines on None is missing")

    def test_a_machine_is_forgotten_until_it_comes_back(self):
        self.assertEqual(self.teacher.cli("peers", "--forget", "desk-2", check=False).returncode, 1)
        self.teacher.cli("peers", "--forget", "desk-1")
        self.assertNotIn("desk-1", page_text(self.teacher.restart()))
        self.desk.start()
        wait_for_page(self.teacher, "2 machines on .*desk-1")
        self.assertEqual(self.teacher.cli("peers", "--forget", "desk-1", check=False).returncode, 1)

    def test_the_button_forgets_it_too(self):
        press(self.teacher, "/forget", name=self.desk.address)
        self.assertNotIn("desk-1", page_text(self.teacher))
