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

    def variables(self, user, times=1):
        """Those that lead to the node, after so many runs."""
        shown = user.shell('eval "$(p2pcache env)"\n' * times + "env").stdout
        return dict(line.split("=", 1) for line in shown.splitlines() if NODE in line)

    def test_a_tool_with_no_settings_has_its_own_default_wrapped(self):
        for tool, name, route in [(tools.Conda, "CONDA_CHANNEL_ALIAS", "conda"),
                                  (tools.Mamba, "MAMBA_CHANNEL_ALIAS", "conda"),
                                  (tools.Go, "GOPROXY", "go")]:
            with self.subTest(name):
                user = self.user(tool)
                user.write(".config/go/telemetry/mode", "off")
                self.assertRegex(self.variables(user)[name], rf"^{NODE}/{route}/\w+\.\w+")

    def test_a_second_run_changes_nothing(self):
        for tool in tools.Mamba, tools.Go:
            with self.subTest(tool.__name__):
                user = self.user(tool, "https://mirror.test:8443/a")
                once = self.variables(user)
                self.assertIn("/mirror.test:8443/a", "".join(once.values()))
                self.assertEqual(self.variables(user, times=2), once)

    def test_a_second_run_leaves_the_path_as_it_is_and_the_tool_working(self):
        user = self.user(tools.Uv, "https://mirror.test/simple")
        once, twice = user.shell(f'{user.prepare()}; echo "$PATH" $(uv --version)\n' * 2
                                 ).stdout.splitlines()
        self.assertRegex(once, rf":{user.bin} uv \d")
        self.assertEqual(twice, once)

    def test_pip_and_npm_get_no_variable_that_would_outrank_a_projects_settings(self):
        for tool in tools.Pip, tools.Npm:
            with self.subTest(tool.__name__):
                self.assertEqual(self.variables(self.user(tool, "https://mirror.test")), {})

    def test_cmd_and_powershell_get_variables_for_them(self):
        user = self.user(tools.Pip, "https://mirror.test/simple")
        for shell in "cmd", "powershell":
            self.assertRegex(user.shell(f"p2pcache env --shell {shell}").stdout,
                             rf"PIP_INDEX_URL\W+{NODE}/pypi/mirror.test/simple")

    def test_without_a_node_nothing_leads_to_it(self):
        user = self.user(tools.Mamba, "https://mirror.test")
        self.machine.stop()
        self.assertEqual(self.variables(user), {})

    def test_a_repository_with_a_password_is_left_alone(self):
        pip = self.user(tools.Pip, "https://ann:secret@mirror.test/simple")
        npm = self.user(tools.Npm, "https://mirror.test")
        npm.write(".npmrc", "registry=https://mirror.test/\n//mirror.test/:_authToken=secret\n")
        conda = self.user(tools.Mamba, "https://ann:secret@mirror.test")
        for user in pip, npm, conda:
            with self.subTest(type(user).__name__):
                done = user.shell("p2pcache env --shell cmd")
                self.assertNotIn("mirror.test", done.stdout)
                self.assertNotIn("secret", done.stdout + done.stderr)

    def test_a_mirror_without_tls_is_left_alone(self):
        self.assertEqual(self.variables(self.user(tools.Go, "http://mirror.test")), {})

    def test_go_is_left_alone_when_it_would_check_nothing(self):
        for name, value in ("GOSUMDB", "off"), ("GONOSUMDB", "*"):
            with self.subTest(name):
                user = self.user(tools.Go, "https://mirror.test")
                user.env[name] = value
                self.assertEqual(self.variables(user), {})

    def test_nothing_in_a_tools_answer_is_run_by_the_shell(self):
        for text in "$(>ran)", "`>ran`", "';>ran;'", '";>ran;"':
            user = self.user(tools.Go, f"https://mirror.test/{text}")
            self.variables(user)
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
