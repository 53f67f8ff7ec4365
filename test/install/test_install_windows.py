"""The stick on Windows: a double-click, `install` and `uninstall`, in a Wine prefix of its own."""

import os
import pty
import shutil
import subprocess
import tempfile

import harness
from harness import background, need, wait_until
from harness.ports import accepts
from harness.program import environment, wine_prefix
from harness.stick import copy_program

BUILDS = ("win64",)

CURRENT = r"Software\Microsoft\Windows\CurrentVersion"
WININET = rf"HKCU\{CURRENT}\Internet Settings"
WINHTTP = rf"HKLM\{CURRENT}\Internet Settings\Connections"
RUN = rf"HKCU\{CURRENT}\Run"
SERVICE = r"HKLM\System\CurrentControlSet\Services\p2pcache"
SYSTEM_PATH = r"HKLM\System\CurrentControlSet\Control\Session Manager\Environment"
POLICIES = r"HKLM\Software\Policies"


def setUpModule():
    del os.environ["P2PCACHE_WINEPREFIX"]  # the other tests must not find an installed node


class Story(harness.TestCase):
    def setUp(self):
        self.stick = self.folder() / "clé USB"
        self.program = copy_program(self.stick)
        self.machine = self.node(start=False, Key=None, CacheFilePath=None)
        shutil.copy(self.machine.config, self.stick)
        self.home, self.disk = self.machine.home, wine_prefix() / "drive_c"

    def do(self, *args):
        """Returns the output. A pipe would not do: under Wine, the node inherits it for good."""
        with tempfile.TemporaryFile("w+", encoding="utf-8") as output:
            status = subprocess.call(self.program.command(*args), cwd=self.home, stdout=output,
                                     stderr=output, stdin=subprocess.DEVNULL,
                                     env=environment(**self.program.variables(self.home)))
            output.seek(0)
            text = output.read()
        self.assertEqual(status, 0, text)
        return text

    def assertCaches(self):
        file = self.origin().add("/file", size=100_000)
        self.assertServed(self.machine.get(file.url), file, "origin")
        self.assertServed(self.machine.get(file.url), file, "local")


class DoubleClick(Story):
    def click(self):
        """Starts the program alone in a console, with no arguments."""
        self.console, theirs = pty.openpty()
        self.screen = b""
        process = subprocess.Popen([need("setsid"), "--ctty", *self.program.command()],
                                   cwd=self.stick, stdin=theirs, stdout=theirs, stderr=theirs,
                                   env=environment(**self.program.variables(self.home)))
        os.close(theirs)
        self.addCleanup(os.close, self.console)
        self.addCleanup(process.wait)
        self.addCleanup(process.kill)
        return process

    def wait_for(self, word):
        def read():
            while word not in self.screen:
                self.screen += os.read(self.console, 4096)
        background(read).result(harness.PATIENCE_S)

    def test_runs_the_node_with_its_cache_on_the_machine(self):
        process = self.click()
        self.wait_for(b"boot")
        self.assertCaches()
        self.assertEqual({file.suffix for file in self.stick.iterdir()}, {".exe", ".conf", ".key"})
        folder, = self.disk.glob(f"users/*/AppData/Local/p2pcache-{self.machine.http_address[1]}")
        self.addCleanup(shutil.rmtree, folder)
        self.do("stop")
        self.assertEqual(process.wait(harness.PATIENCE_S), 0)

    def test_offers_to_install(self):
        process = self.click()
        self.wait_for(b"Enter")
        self.assertCaches()
        folder, = self.disk.glob(f"users/*/AppData/Local/p2pcache-{self.machine.http_address[1]}")
        self.addCleanup(shutil.rmtree, folder)
        self.addCleanup(self.do, "uninstall")
        os.write(self.console, b"i\r")
        self.assertEqual(process.wait(4 * harness.PATIENCE_S), 0)
        wait_until(lambda: accepts(self.machine.http_address), "the service to start")
        self.assertTrue((self.disk / "Program Files/p2pcache/p2pcache.key").exists())
        self.assertCaches()

    def test_an_error_stays_on_screen(self):
        with open(self.stick / "p2pcache.conf", "a") as config:
            config.write("CachSize = 1G\n")
        process = self.click()
        self.wait_for(b"Enter")
        self.assertIn(b"CacheSize?", self.screen)
        self.assertIsNone(process.poll())
        # Wine's console drops a key that is pressed before it has begun to read.
        wait_until(lambda: os.write(self.console, b"\r") and process.poll() is not None, "the end")
        self.assertEqual(process.returncode, 1)


class Installing(Story):
    def reg(self, *args):
        return harness.run(*self.program.launcher, "reg", *args, check=False,
                           env=self.program.variables(self.home)).stdout

    def preset(self, name, value, kind="REG_SZ"):
        self.reg("add", WININET, "/v", name, "/t", kind, "/d", value, "/f")
        self.addCleanup(self.reg, "delete", WININET, "/v", name, "/f")

    def state(self):
        values = {line for key in (WININET, WINHTTP, RUN, SERVICE, SYSTEM_PATH)
                  for line in self.reg("query", key).splitlines() if "REG_" in line}
        values |= {line for line in self.reg("query", POLICIES, "/s").splitlines()
                   if "REG_" in line}
        values.discard("    ProxyEnable    REG_DWORD    0x0")  # WinINet's own, from its first use
        return values | {str(path) for top in ("Program Files", "users")
                         for path in (self.disk / top).rglob("*p2pcache*")
                         if path.parent.name != "Temp"}

    def install(self, *args):
        self.addCleanup(self.do, "uninstall", *args)
        return self.do("install", *args)

    def assertUninstalls(self, before, *args):
        self.do("uninstall", *args)
        self.assertFalse(accepts(self.machine.http_address))
        self.assertEqual(self.state(), before)

    def test_as_an_administrator(self):
        before = self.state()
        self.assertIn("sc create", self.do("install", "--dry-run"))
        self.assertEqual(self.state(), before)
        self.assertRegex(self.install(), "netsh advfirewall .* remoteip=localsubnet")
        self.assertCaches()
        self.assertRegex(self.reg("query", SERVICE),
                         r'(?s)"C:\\Program Files\\p2pcache\\p2pcache.exe" run.*Start +\w+ +0x2')
        self.assertIn("LocalService", self.reg("query", SERVICE, "/v", "ObjectName"))
        self.assertRegex(self.reg("query", SYSTEM_PATH, "/v", "Path"),
                         r"REG_EXPAND_SZ .*system32.*;C:\\Program Files\\p2pcache\s")
        policies = self.reg("query", POLICIES, "/s")
        for browser in r"Google\\Chrome", r"Microsoft\\Edge", r"Mozilla\\Firefox\\Proxy":
            self.assertRegex(policies, rf"{browser}\s+.*{self.machine.url('/proxy.pac')}")
        self.assertEqual(self.do("doctor").count("points at this node"), 2)
        self.assertIn("Nothing needed changing", self.do("install"))

        with open(self.program.file, "ab") as program:
            program.write(b"a newer version")
        self.assertRegex(self.do("install"), r"(?s)replace .*p2pcache.exe.*sc start")
        self.assertCaches()
        self.assertUninstalls(before)

    def test_the_command_prompt_gets_stand_ins_for_the_tools(self):
        key = r"HKLM\Software\Microsoft\Command Processor"
        (self.disk / "windows/npm.cmd").write_text("@echo registry = https://mirror.test/\r\n")
        self.addCleanup((self.disk / "windows/npm.cmd").unlink)
        before = self.state()
        self.install("--https")
        folder = f"bin-{self.machine.http_address[1]}"
        self.assertIn(rf'set "PATH=C:\Program Files\p2pcache\{folder};%PATH%"',
                      self.reg("query", key))
        self.assertEqual(os.listdir(self.disk / "Program Files/p2pcache" / folder), ["npm.exe"])
        self.assertUninstalls(before)
        self.assertNotIn("AutoRun", self.reg("query", key))

    def test_without_rights_and_behind_a_filter(self):
        parent = self.node()
        self.preset("ProxyEnable", 1, "REG_DWORD")
        self.preset("ProxyServer", "ftp=127.0.0.9:21;http=%s:%d" % parent.http_address)
        self.preset("ProxyOverride", "intranet;<local>")
        self.preset("AutoConfigURL", "http://127.0.0.9/école.pac")
        before = self.state()
        self.assertIn("becomes ParentProxy", self.install("--user"))
        self.assertRegex(self.reg("query", RUN), r'Roaming\\p2pcache\\p2pcache.exe" run')
        self.assertRegex(self.do("set"), "ParentProxy = %s:%d\n" % parent.http_address +
                         "ParentBypass = intranet, <local>\n")
        self.assertCaches()
        self.assertUninstalls(before, "--user")

    def test_the_installed_program_can_uninstall_itself(self):
        before = self.state()
        self.install()
        self.program = harness.Program(*self.program.launcher,
                                       self.disk / "Program Files/p2pcache/p2pcache.exe")
        try:
            self.assertUninstalls(before)
        finally:
            self.program = harness.UNDER_TEST

    def test_a_long_path_keeps_what_it_had_and_what_came_since(self):
        def path():
            return self.reg("query", SYSTEM_PATH, "/v", "Path").partition("_SZ")[2].strip()

        def set_path(value):
            self.reg("add", SYSTEM_PATH, "/v", "Path", "/t", "REG_EXPAND_SZ", "/d", value, "/f")

        self.addCleanup(set_path, path())
        long = path() + "".join(rf";C:\Programs\p{number}" for number in range(200))
        set_path(long)
        self.install()
        self.assertEqual(path(), rf"{long};C:\Program Files\p2pcache")
        set_path(rf"{path()};C:\Later")
        self.do("uninstall")
        self.assertEqual(path(), rf"{long};C:\Later")

    def test_a_proxy_script_that_stays_keeps_windows_update_and_the_browsers(self):
        self.preset("AutoConfigURL", "http://filter.localhost/school.pac")
        planned = self.do("install", "--dry-run")
        self.assertIn("school.pac", planned)
        self.assertNotRegex(planned, "WinHttpSettings|ProxySettings")

    def test_a_policy_that_the_school_set_for_the_user_is_not_outranked(self):
        chrome = r"HKCU\Software\Policies\Google\Chrome"
        self.reg("add", chrome, "/v", "ProxyMode", "/d", "pac_script", "/f")
        self.addCleanup(self.reg, "delete", chrome, "/f")
        firefox = self.disk / "Program Files/Mozilla Firefox"
        (firefox / "distribution").mkdir(parents=True)
        self.addCleanup(shutil.rmtree, firefox)
        (firefox / "distribution/policies.json").write_text(
            '{"policies": {"Proxy": {"Mode": "autoConfig"}}}')
        self.install()
        policies = self.reg("query", POLICIES, "/s")
        self.assertRegex(policies, rf"Edge\s+.*{self.machine.url('/proxy.pac')}")
        self.assertNotRegex(policies, r"(Chrome|Firefox\\Proxy)\n +\w")  # empty keys may be left

    def test_xp_gets_its_own_firewall_command(self):
        self.reg("add", r"HKCU\Software\Wine", "/v", "Version", "/d", "winxp64", "/f")
        self.addCleanup(self.reg, "delete", r"HKCU\Software\Wine", "/v", "Version", "/f")
        self.assertRegex(self.do("install", "--dry-run"),
                         "netsh firewall add allowedprogram .* SUBNET")
