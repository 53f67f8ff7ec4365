"""`install` and `uninstall` on Linux, always on a system in a scratch folder (--root)."""

import ipaddress
import os
import re

import harness
from harness import need, only_on, run
from harness.stick import snapshot
from installing import DEBIAN, OLD_FEDORA, Story

BUILDS = (*harness.NATIVE, "x86_64")  # with a sanitizer, the program is too large to install


def opens(listed, ip):
    return any(ipaddress.ip_address(ip) in ipaddress.ip_network(network)
               for network in re.findall(r"ufw allow from (\S+)", listed))


class Installing(Story):
    def test_with_systemd_and_apt(self):
        before = self.system(DEBIAN)
        listed = self.do("install").stdout
        for name in snapshot(self.root).keys() - before.keys() - {"etc/p2pcache/p2pcache.undo"}:
            self.assertIn(f" /{name}\n", listed)
        self.assertRegex(listed, "(?s)useradd .*systemctl enable .*systemctl restart p2pcache")
        self.assertIn("\nUser=p2pcache\n", self.read("etc/systemd/system/p2pcache.service"))
        self.assertEqual((self.root / "usr/local/bin/p2pcache").read_bytes(),
                         self.program.file.read_bytes())
        self.assertIn((self.stick / "p2pcache.key").read_text().strip(),
                      self.read("etc/p2pcache/p2pcache.key"))
        self.assertEqual(self.mode("usr/local/bin/p2pcache"), 0o755)
        self.assertEqual(self.mode("var/cache/p2pcache"), 0o700)
        self.assertIn(self.mode("etc/p2pcache/p2pcache.key"), (0o600, 0o640))
        self.assertUninstalls(before)

    def test_with_an_init_script_and_dnf(self):
        before = self.system(OLD_FEDORA)
        self.assertIn("chkconfig --add p2pcache", self.do("install").stdout)
        self.assertRegex(self.read("etc/dnf/dnf.conf"),
                         r"\[main\]\n#.*\nproxy=http://127.0.0.1:3128\ngpgcheck")
        self.assertRegex(self.read("etc/init.d/p2pcache"), r"su .* p2pcache ")
        run("sh", "-n", self.root / "etc/init.d/p2pcache")
        self.assertFalse((self.root / "etc/apt").exists())
        self.assertUninstalls(before)

    def test_in_an_empty_system(self):
        self.assertIn("No known init system", self.do("install").stdout)
        self.assertUninstalls({})
        self.assertIn("not installed", self.do("uninstall").stdout)

    def test_a_dry_run_lists_the_same_changes_and_makes_none(self):
        before, stick = self.system({**DEBIAN, **OLD_FEDORA}), snapshot(self.stick)
        planned = self.do("install", "--dry-run").stdout
        self.assertEqual((snapshot(self.root), snapshot(self.stick)), (before, stick))
        changes = [line for line in self.do("install").stdout.splitlines() if line.startswith("  ")]
        self.assertEqual(planned.splitlines()[:-1], changes)
        installed = snapshot(self.root)
        self.assertIn("remove", self.do("uninstall", "--dry-run").stdout)
        self.assertEqual(snapshot(self.root), installed)

    def test_repeating_it_changes_nothing(self):
        before = self.system({**DEBIAN, **OLD_FEDORA})
        (self.stick / "room.txt").write_text("127.0.0.2\n")
        self.do("install", "-o", "HTTPPort=4000", "-o", f"CacheAddressPath={self.stick}/room.txt")
        installed = snapshot(self.root)
        self.assertIn("Nothing needed changing", self.do("install").stdout)
        self.assertEqual(snapshot(self.root), installed)
        self.assertUninstalls(before)

    def test_an_upgrade_replaces_the_program_and_keeps_the_rest(self):
        before = self.system(DEBIAN)
        self.do("install", "-o", "CacheSize=2G")
        (self.root / "usr/local/bin/p2pcache").write_text("an older version")
        self.assertRegex(self.do("install", "-o", "Name=desk #4").stdout,
                         "(?s)replace +/usr/local/bin/p2pcache.*systemctl restart")
        self.assertRegex(self.read("etc/p2pcache/p2pcache.conf"),
                         '(?s)Name = "desk #4"\n.*CacheSize = 2G\n')
        self.assertUninstalls(before)

    def test_nothing_installed_points_at_the_stick(self):
        self.system(DEBIAN)
        (self.stick / "room.txt").write_text("127.0.0.2\n")
        (self.stick / "p2pcache.conf").write_text("CacheAddressPath = room.txt\nAccessLog = log\n"
                                                  "CacheFilePath = cache\nKey = it's ours\n")
        self.do("install")
        self.assertNotRegex(self.read("etc/p2pcache/p2pcache.conf"), "USB|ours")
        self.assertEqual(self.read("etc/p2pcache/p2pcache.peers"), "127.0.0.2\n")
        self.assertIn("it's ours", self.read("etc/p2pcache/p2pcache.key"))

    def test_the_firewall_opens_for_the_local_subnet_only(self):
        self.system({**DEBIAN, "usr/sbin/ufw": "", "usr/bin/firewall-cmd": ""})
        with self.lan().host().inside():
            listed = self.do("install").stdout
        self.assertIn("ufw allow from 10.77.0.0/24 to any port 7380", listed)
        for protocol in "tcp", "udp":
            self.assertIn(f"address=10.77.0.0/24 port port=7380 protocol={protocol}", listed)
        self.assertRegex(self.do("uninstall").stdout,
                         "(?s)--remove-rich-rule.*ufw delete allow from 10.77.0.0/24")

    @only_on(*harness.NATIVE)
    def test_a_firewalld_that_is_stopped_is_not_called(self):
        """It is asked only without --root, so this is a dry run, with stand-ins over /usr/bin."""
        tools = self.folder()
        for name in "firewall-cmd", "firewall-offline-cmd":
            (tools / name).write_text("#!/bin/sh\necho not running; exit 252\n")
            (tools / name).chmod(0o755)
        planned = self.lan().host().run(
            need("unshare", "util-linux"), "--mount", "sh", "-c",
            'mount -t overlay overlay -o "lowerdir=$0:/usr/bin" /usr/bin && exec "$@"', tools,
            *self.program.command("install", "--dry-run"), env={"HOME": self.home}).stdout
        self.assertRegex(planned, "firewall-offline-cmd .*10.77.0.0/24")
        self.assertNotIn("firewall-cmd", planned)

    def test_the_desktops_menu_gets_an_entry(self):
        before = self.system({**DEBIAN, "usr/share/applications/other.desktop": ""})
        self.do("install")
        self.assertIn("\nExec=/usr/local/bin/p2pcache open",
                      self.read("usr/share/applications/p2pcache.desktop"))
        self.assertUninstalls(before)

    def test_the_firewall_opens_for_peers_on_another_subnet(self):
        self.system({**DEBIAN, "usr/sbin/ufw": ""})
        with self.lan().host().inside():
            listed = self.do("install", "-o", "Peers=10.77.9.5").stdout
        self.assertTrue(opens(listed, "10.77.9.5") and opens(listed, "10.77.0.200"), listed)

    def test_the_firewall_opens_on_a_machine_that_has_no_address_yet(self):
        self.system({**DEBIAN, "usr/sbin/ufw": ""})
        host = self.lan().host()
        host.configure("address flush dev eth0")
        with host.inside():
            listed = self.do("install").stdout
        self.assertTrue(opens(listed, "10.77.0.200") and opens(listed, "192.168.1.7"), listed)
        self.assertFalse(opens(listed, "203.0.113.1"), listed)

    def test_a_stick_with_settings_keeps_what_an_earlier_option_gave(self):
        self.system(DEBIAN)
        self.do("install", "-o", "Name=desk-4", "-o", "CacheSize=1G")
        (self.stick / "p2pcache.conf").write_text("Group = 7b\nCacheSize = 2G\n")
        self.do("install")
        for line in "Name = desk-4", "Group = 7b", "CacheSize = 2G":
            self.assertIn(line, self.settings.splitlines())

    def test_a_failure_half_way_can_be_mended_or_undone(self):
        before = self.system({"etc/apt/apt.conf.d": "a file where a folder belongs"})
        done = self.do("install", check=False)
        self.assertEqual(done.returncode, 1)
        self.assertRegex(done.stderr, "(?s)99p2pcache: Not a directory.*p2pcache uninstall")
        self.assertUninstalls(before)


class TheKey(Story):
    def setUp(self):
        super().setUp()
        self.system(DEBIAN)
        self.do("install")
        self.key, self.installed = self.stick / "p2pcache.key", snapshot(self.root)

    def test_another_replaces_it_only_when_asked(self):
        self.key.write_text("another lab\n")
        refusal = self.do("install", "-o", "CacheSize=1G", check=False)
        self.assertEqual((refusal.returncode, snapshot(self.root)), (1, self.installed))
        self.assertIn("--replace-key", refusal.stderr)
        self.do("install", "--replace-key")
        self.assertIn("another lab", self.read("etc/p2pcache/p2pcache.key"))

    def test_one_in_the_settings_is_refused_too(self):
        self.assertEqual(self.do("install", "-o", "Key=another", check=False).returncode, 1)
        self.assertEqual(snapshot(self.root), self.installed)

    def test_the_same_with_other_line_ends_is_the_same(self):
        self.key.write_text(self.key.read_text().strip() + "\n\n")
        self.assertNotIn("--replace-key", self.do("install").stdout)

    def test_a_new_stick_without_one_does_not_split_the_lab(self):
        self.key.unlink()
        self.do("install")
        self.assertEqual(snapshot(self.root), self.installed)
        # Whatever key the stick has now is what the next machine gets.
        self.assertIn(self.key.read_text().strip(), self.read("etc/p2pcache/p2pcache.key"))


class Uninstalling(Story):
    def test_brings_back_a_file_that_was_in_the_way(self):
        before = self.system({**DEBIAN, "usr/local/bin/p2pcache": "from make install"})
        self.do("install")
        self.assertUninstalls(before)

    def test_works_whatever_is_wrong_with_the_settings(self):
        for broken in self.root / "etc/p2pcache/p2pcache.conf", self.stick / "p2pcache.conf":
            before = self.system(DEBIAN)
            self.do("install")
            with open(broken, "a") as config:
                config.write('CachSize = 1G\nHTTPPort = many\nName = "desk\n')
            self.assertUninstalls(before)

    def test_says_what_to_do_about_open_terminals(self):
        self.system(DEBIAN)
        self.do("install")
        self.assertRegex(self.do("uninstall").stdout, "unset http_proxy|[Ll]og (out|in)")

    def test_keeps_what_others_have_changed_since(self):
        self.system(OLD_FEDORA)
        self.do("install")
        dnf = self.root / "etc/dnf/dnf.conf"
        dnf.write_text(dnf.read_text().replace("gpgcheck=1", "gpgcheck=0"))
        self.system({"var/cache/p2pcache/notes.txt": "mine"})
        self.do("uninstall")
        self.assertEqual(dnf.read_text(), OLD_FEDORA["etc/dnf/dnf.conf"].replace("=1", "=0"))
        self.assertEqual(self.read("var/cache/p2pcache/notes.txt"), "mine")


class TheInstalledSystem(Story):
    """What was installed is run where it lies, with the paths in its scripts moved to match."""

    KEY = """the "old" lab's key"""

    def setUp(self):
        super().setUp()
        self.root = self.folder()
        self.before = self.system(DEBIAN)
        self.installed = self.node(start=False, Key=None, CacheFilePath=None)
        (self.installed.folder / "p2pcache.key").write_text(self.KEY)
        self.do("install", "-c", self.installed.config)
        self.installed.config = self.root / "etc/p2pcache/p2pcache.conf"
        self.installed.program = harness.Program(*self.program.launcher,
                                                 self.root / "usr/local/bin/p2pcache")
        self.installed.start("-o", f"CacheFilePath={self.root}/var/cache/p2pcache")
        self.file = self.origin().add("/file", size=100_000)

    def moved(self, name):
        script = self.home / os.path.basename(name)
        script.write_text(self.read(name).replace("/usr/local/", f"{self.root}/usr/local/"))
        script.chmod(0o755)
        return script

    def test_shares_with_the_lab_and_its_cache_goes_with_it(self):
        lab = self.node(Key=self.KEY)
        lab.get(self.file.url)
        self.installed.cli("connect", lab.address)
        harness.wait_until(lab.online, "the two to meet")
        self.assertServed(self.installed.get(self.file.url), self.file, "peer")
        self.installed.stop()
        self.assertUninstalls(self.before)

    @only_on(*harness.NATIVE)
    def test_apt_uses_the_node_and_goes_on_without_it(self):
        hook = self.read("etc/apt/apt.conf.d/99p2pcache").replace(
            "/etc/p2pcache/apt-proxy", str(self.moved("etc/p2pcache/apt-proxy")))
        config = self.home / "apt.conf"
        config.write_text(f'Dir "{self.root}";\nAPT::Sandbox::User "root";\n{hook}')
        (self.root / "etc/apt/apt.conf.d/99p2pcache").unlink()

        def download():
            run(need("/usr/lib/apt/apt-helper", "apt"), "download-file", self.file.url,
                self.folder() / "file", env={"APT_CONFIG": config})

        download()
        self.assertServed(self.installed.get(self.file.url), self.file, "local")
        self.installed.stop()
        download()
        self.assertEqual(len(self.file.requests), 2)

    @only_on(*harness.NATIVE)
    def test_a_login_gets_http_proxy_only_while_the_node_runs(self):
        for wanted in self.installed.url(), "":
            shell = run("sh", "-ec", '. "$0"; printf %s "$http_proxy"',
                        self.moved("etc/profile.d/zz-p2pcache.sh"))
            self.assertEqual(shell.stdout, wanted)
            self.installed.stop()
