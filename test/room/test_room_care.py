"""Looking after a room from one machine: `set --room`, and what `peers` points out."""

import re

import harness
from harness import Program, only_on, wait_until


def setting(node, name):
    return re.search(rf"(?m)^{name} = ?(\S*)", node.cli("set").stdout)[1]


class Story(harness.TestCase):
    def assertReaches(self, nodes, name, value):
        for node in nodes:
            wait_until(lambda: setting(node, name) == value, f"{node} to have {name} = {value}")


class RoomSettings(Story):
    def test_a_change_takes_effect_everywhere_until_it_is_withdrawn(self):
        file, (ann, bob) = self.origin().add("/file"), self.room(2)
        ann.cli("set", "--room", "Offline", "on")
        self.assertReaches([ann, bob], "Offline", "on")
        self.assertEqual((bob.get(file.url).status, file.requests), (504, []))
        bob.cli("set", "--room", "Offline", "")
        self.assertReaches([ann, bob], "Offline", "off")
        self.assertServed(ann.get(file.url), file, "origin")

    def test_advice_names_the_room_when_the_value_is_the_rooms(self):
        file, node = self.origin().add("/file"), self.node()
        node.cli("set", "--room", "Offline", "on")
        self.assertIn("set --room Offline off", node.get(file.url).text)
        self.assertIn("set --room Offline off", node.cli("doctor", check=False).stdout)
        self.assertIn("--room", node.cli("set", "Offline", "off").stdout)
        node.cli("set", "--room", "Offline", "")
        self.assertIn("p2pcache.conf", node.cli("set", "Offline", "on").stdout)

    def test_it_outranks_the_machines_own_file_which_comes_back(self):
        ann, bob = self.room(2, CacheSize="50M")
        ann.cli("set", "--room", "CacheSize", "70M")
        self.assertReaches([bob], "CacheSize", "70M")
        ann.cli("set", "--room", "CacheSize", "")
        self.assertReaches([ann, bob], "CacheSize", "50M")

    def test_it_lasts_over_a_restart_and_reaches_a_machine_that_was_off(self):
        ann, bob, eve = self.room(3)
        eve.stop()
        ann.cli("set", "--room", "CacheSize", "70M")
        self.assertReaches([bob], "CacheSize", "70M")
        ann.stop()
        self.assertEqual(setting(bob.restart(), "CacheSize"), "70M")
        self.assertReaches([eve.start()], "CacheSize", "70M")

    def test_a_machine_that_was_off_brings_no_old_value_back(self):
        ann, bob = self.room(2)
        ann.cli("set", "--room", "CacheSize", "70M")
        ann.cli("set", "--room", "Offline", "on")
        self.assertReaches([bob], "Offline", "on")
        bob.stop()
        ann.cli("set", "--room", "CacheSize", "80M")
        ann.cli("set", "--room", "Offline", "")
        bob.start()
        self.assertReaches([bob, ann], "CacheSize", "80M")
        self.assertReaches([bob, ann], "Offline", "off")

    def test_changes_made_apart_are_merged(self):
        ann, bob = self.room(2)
        bob.stop()
        ann.cli("set", "--room", "CacheSize", "70M")
        ann.cli("set", "--room", "HomeShare", "11")
        ann.stop()
        bob.start().cli("set", "--room", "GroupShare", "12")
        bob.cli("set", "--room", "HomeShare", "13")
        ann.start()
        self.assertReaches([ann, bob], "CacheSize", "70M")
        self.assertReaches([ann, bob], "GroupShare", "12")
        wait_until(lambda: setting(ann, "HomeShare") == setting(bob, "HomeShare"), "one value")

    @only_on(*harness.NATIVE, "asan")
    def test_what_redirects_trusts_or_names_a_path_is_refused(self):
        node = self.node()
        before = node.cli("set").stdout
        for name, value in dict(
                ParentProxy="127.0.0.9:80", ParentBypass="intranet", Peers="127.0.0.9:7380",
                Mirrors="http://127.0.0.8/ http://127.0.0.9/", IgnoreQuery="http://127.0.0.9/",
                HTTPSHosts="localhost", AllowedNetworks="127.0.0.0/8", HTTPAddress="127.0.0.9",
                Key="none", SpotCheckInterval="0", CAFile="ca.pem", AccessLog="log",
                CacheFilePath="cache", CacheAddressPath="peers", CacheSize="plenty").items():
            with self.subTest(name):
                refusal = node.cli("set", "--room", name, value, check=False)
                self.assertNotEqual(refusal.returncode, 0)
                self.assertIn(name, refusal.stderr)
        self.assertEqual(node.cli("set").stdout, before)

    def test_a_size_without_its_unit_is_refused(self):
        refusal = self.node().cli("set", "--room", "CacheSize", "2", check=False)
        self.assertEqual((refusal.returncode != 0, "2G" in refusal.stderr), (True, True))


class Notes(Story):
    def entry(self, node, other):
        return next(peer for peer in node.peers() if peer["address"] == other.address)

    def assertNoted(self, node, other, pattern):
        wait_until(lambda: re.search(pattern, self.entry(node, other)["note"] or ""),
                   f"the note {pattern!r}")
        self.assertRegex(node.get("/").text, pattern)

    def test_a_machine_like_this_one_has_its_version_and_no_note(self):
        ann, bob = self.room(2)
        version = ann.cli("--version").stdout.split()[1]
        wait_until(lambda: self.entry(ann, bob)["version"] == version, "the version")
        self.assertFalse(self.entry(ann, bob)["note"])
        self.assertIn(version, ann.cli("peers").stdout)

    @only_on(*harness.NATIVE, "asan")
    def test_the_first_release_is_called_old_and_goes_on_sharing(self):
        released = Program.released("df9dd32")
        room, file = self.room(2), self.origin().add("/file")
        ann, bob, old = *room, room.add(program=released)
        ann.cli("set", "--room", "CacheSize", "70M")
        self.assertReaches([bob], "CacheSize", "70M")
        self.assertNoted(ann, old, r"\bold")
        self.assertEqual(self.entry(ann, old)["version"], "1.0")
        self.assertServed(ann.get(file.url), file, "origin")
        self.assertServed(old.get(file.url), file, "peer")

    def test_a_machine_that_cannot_store(self):
        room = self.room(1)
        self.assertNoted(room[0], room.add(CacheFilePath="p2pcache.conf/cache"), "cannot store")

    def test_settings_that_keep_a_machine_from_sharing(self):
        ann, bob = self.room(2)
        for name, value in dict(Mirrors="http://127.0.0.8/ http://127.0.0.9/",
                                IgnoreQuery="http://127.0.0.9/", HTTPSHosts="localhost").items():
            bob.cli("set", name, value)
            self.assertNoted(ann, bob, name)
            ann.cli("set", name, value)
            wait_until(lambda: not self.entry(ann, bob)["note"], "the note to go")
        self.assertNoted(ann, bob.restart(AffinityGroups=2), "Mirrors.*AffinityGroups")

    def test_another_number_of_affinity_groups(self):
        ann, bob = self.room(2)
        self.assertNoted(ann, bob.restart(AffinityGroups=2), "AffinityGroups")
