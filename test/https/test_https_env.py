"""What `p2pcache env` prints, given what the real tools say of themselves."""

import types

import harness
from harness import tools

BUILDS = harness.NATIVE
NODE = "http://127.0.0.1:3128"


class Env(harness.TestCase):
    def setUp(self):
        self.machine = self.node(self.lan().host())

    def user(self, tool, url=None):
        return tool(self.folder(), self.machine, url and types.SimpleNamespace(url=url))

    def variables(self, user):
        """Those that lead to the node."""
        shown = user.shell(f"{user.prepare()}; env").stdout
        return dict(line.split("=", 1) for line in shown.splitlines() if NODE in line)

    def go_proxy(self, user):
        """What a program that go runs is given."""
        user.write(".config/go/telemetry/mode", "off")
        user.write("project/go.mod", "module homework\n")
        user.write("project/a.go", "package a\n//go:generate env\n")
        shown = user.shell(f"{user.prepare()}; go generate").stdout
        return "".join(line for line in shown.splitlines() if line.startswith("GOPROXY="))

    def test_a_tool_with_no_settings_has_its_own_default_wrapped(self):
        self.assertRegex(self.go_proxy(self.user(tools.Go)), rf"^GOPROXY={NODE}/checks/go/\w+\.")

    def test_a_second_run_leaves_the_path_as_it_is_and_the_tool_working(self):
        user = self.user(tools.Uv, "https://mirror.test/simple")
        once, twice = user.shell(f'{user.prepare()}; echo "$PATH" $(uv --version)\n' * 2
                                 ).stdout.splitlines()
        self.assertRegex(once, rf":{user.bin} uv \d")
        self.assertEqual(twice, once)

    def test_no_tool_gets_a_variable_that_would_outrank_a_projects_settings(self):
        for tool in tools.Pip, tools.Npm, tools.Mamba, tools.Go:
            with self.subTest(tool.__name__):
                self.assertEqual(self.variables(self.user(tool, "https://mirror.test")), {})

    def test_a_variable_that_release_2_has_left_is_taken_back(self):
        user = self.user(tools.Go, "https://mirror.test")
        user.env["GOPROXY"] = f"{NODE}/go/old.test|https://old.test"
        self.assertEqual(self.variables(user), {})

    def test_cmd_and_powershell_get_the_folder_of_stand_ins_in_their_own_words(self):
        user = self.user(tools.Uv, "https://mirror.test/simple")
        for shell, line in ("cmd", '^set "PATH=.*bin-3128:%PATH%"$'), (
                "powershell", r'^\$env:PATH = ".*bin-3128:\$env:PATH"$'):
            self.assertRegex(user.shell(f"p2pcache env --shell {shell}").stdout.strip(), line)

    def test_without_a_node_nothing_leads_to_it(self):
        user = self.user(tools.Go, "https://mirror.test")
        self.machine.stop()
        self.assertEqual(user.shell("p2pcache env", check=False).stdout, "")

    def test_a_repository_with_a_password_is_left_alone_and_that_is_said(self):
        pip = self.user(tools.Pip, "https://ann:secret@mirror.test/simple")
        npm = self.user(tools.Npm, "https://mirror.test")
        npm.write(".npmrc", "registry=https://mirror.test/\n//mirror.test/:_authToken=secret\n")
        conda = self.user(tools.Mamba, "https://ann:secret@mirror.test")
        for user in pip, npm, conda:
            with self.subTest(type(user).__name__):
                done = user.shell("p2pcache env")
                self.assertIn("is left out: it logs in", done.stderr)
                self.assertNotIn("secret", done.stdout + done.stderr)

    def test_a_mirror_without_tls_is_left_alone(self):
        self.assertNotIn(NODE, self.go_proxy(self.user(tools.Go, "http://mirror.test")))

    def test_go_is_left_alone_when_it_would_check_nothing(self):
        for name, value in ("GOSUMDB", "off"), ("GONOSUMDB", "*"):
            with self.subTest(name):
                user = self.user(tools.Go, "https://mirror.test")
                user.env[name] = value
                self.assertNotIn(NODE, self.go_proxy(user))

    def test_a_signal_to_a_stand_in_reaches_the_tool(self):
        user = self.user(tools.Go, "https://mirror.test")
        (user.bin / "go").unlink()
        user.write("bin/go", '#!/bin/sh\n[ $1 = run ] || exit\ntrap "exit 3" USR1\n'
                             'kill -USR1 $PPID\nwhile :; do :; done').chmod(0o755)
        self.assertEqual(user.shell(f"{user.prepare()}; go run", check=False).returncode, 3)

    def test_nothing_in_a_tools_answer_is_run_by_the_shell(self):
        for text in "$(>ran)", "`>ran`", "';>ran;'", '";>ran;"':
            user = self.user(tools.Go, f"https://mirror.test/{text}")
            self.go_proxy(user)
            self.assertFalse((user.project / "ran").exists(), text)


class Install(harness.TestCase):
    def test_it_lasts_until_uninstall(self):
        root = self.folder()
        for name in "etc/apt/apt.conf.d", "etc/profile.d":
            (root / name).mkdir(parents=True)
        before = set(root.rglob("*"))
        self.cli("install", "--https", "--root", root)
        profile = root / "etc/profile.d/zz-p2pcache-https.sh"
        self.assertIn("p2pcache env", profile.read_text())
        harness.run("sh", "-n", profile)
        self.cli("uninstall", "--root", root)
        self.assertEqual(set(root.rglob("*")), before)
