"""`env`, `with` and `record` on Windows. No real tool runs under Wine, so a script plays npm."""

import re

import harness
from harness.tls import TlsOrigin, authority

BUILDS = ("win64",)

# To install beta, it names the address in a file, and waits until the test has fetched that.
NPM = """@echo off
if "%1" == "config" (type "%~dp0settings" & exit /b)
echo registry %npm_config_registry%, words %*
if not "%~2" == "beta" exit /b 0
echo %npm_config_registry%beta >"%~dp0wanted"
:wait
if exist "%~dp0wanted" goto wait
"""


class StandIns(harness.TestCase):
    def setUp(self):
        self.machine, self.web = self.node(CAFile=authority().file), self.own(TlsOrigin())
        self.tools, spell = self.folder() / "outils à part", self.machine.program.spell
        self.tools.mkdir()
        self.env = {"WINEPATH": spell(self.tools)}
        (self.tools / "npm.cmd").write_text(NPM, newline="\r\n")
        (self.tools / "settings").write_text(f'registry = "{self.web.url("/")}"\n')

    def type_after_env(self, line):
        """What a line prints in a Command Prompt that has evaluated `env`."""
        script = self.folder() / "session.cmd"
        script.write_text(self.machine.cli("env", env=self.env).stdout + line, newline="\r\n")
        program = self.machine.program
        env = {**program.variables(self.machine.home), **self.env}
        return lambda: harness.run(*program.launcher, "cmd", "/q", "/c", program.spell(script),
                                   env=env).stdout

    def test_each_call_is_decided_anew(self):
        install = self.type_after_env('npm install "two words" "a>=1"')
        self.assertIn(f'registry {self.machine.url("/npm/")}{self.web.authority}/, '
                      'words install "two words" "a>=1"', install())

        (self.tools / "settings").write_text('registry = "https://project.test/"\n')
        self.assertIn("/npm/project.test/", install())
        self.machine.stop()
        self.assertIn("registry , words install", install())

    def test_a_command_that_fetches_nothing_is_left_alone(self):
        self.assertIn("registry , words publish", self.type_after_env("npm publish")())

    def test_a_program_gets_its_words_as_they_were_typed(self):
        word = 'a "b" c\\" d\\'
        done = self.machine.cli("with", "--", self.machine.program.file, word, check=False)
        self.assertEqual(done.returncode, 2)
        self.assertRegex(done.stderr, re.escape(word))

    def test_record_makes_a_course(self):
        index, wanted = self.web.add("/beta", "{}"), self.tools / "wanted"
        recording = harness.background(lambda: self.machine.program.run(
            "record", "-c", self.machine.config, "--title", "Web", "--", "npm", "install", "beta",
            home=self.machine.home, env=self.env))
        harness.wait_until(lambda: wanted.exists() and wanted.read_text().endswith("\n"), "npm")
        path = wanted.read_text().strip().removeprefix(self.machine.url())
        self.assertServed(self.machine.get(path), index)
        wanted.unlink()
        self.assertIn("The course Web has 1 file", recording.result(harness.PATIENCE_S).stderr)
