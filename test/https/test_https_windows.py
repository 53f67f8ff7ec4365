"""`env`, `with` and `record` on Windows. No real tool runs under Wine, so a script plays npm."""

import re

import harness
from harness.lessons import pins
from harness.tls import TlsOrigin, authority

BUILDS = ("win64",)

NPM = """@echo off
if "%1" == "config" (type "%~dp0settings" & exit /b)
echo registry %npm_config_registry%, words %*
if "%2" == "beta" "{program}" fetch -c "{config}" %npm_config_registry%beta
exit /b 0
"""


class StandIns(harness.TestCase):
    def setUp(self):
        self.machine, self.web = self.node(CAFile=authority().file), self.own(TlsOrigin())
        self.tools, spell = self.folder() / "outils à part", self.machine.program.spell
        self.tools.mkdir()
        self.env = {"WINEPATH": spell(self.tools)}
        (self.tools / "npm.cmd").write_text(NPM.format(
            program=spell(self.machine.program.file), config=spell(self.machine.config)),
            newline="\r\n")
        (self.tools / "settings").write_text(f'registry = "{self.web.url("/")}"\n')

    def type_after_env(self, line):
        """What a line prints in a Command Prompt that has evaluated `env`."""
        script = self.folder() / "session.cmd"
        script.write_text(self.machine.cli("env", env=self.env).stdout + line, newline="\r\n")
        program = self.machine.program
        return lambda: harness.run(*program.launcher, "cmd", "/q", "/c", program.spell(script), env={
            **program.variables(self.machine.home), **self.env}).stdout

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
        self.web.add("/beta", "{}")
        self.machine.cli("record", "--title", "Web", "--", "npm", "install", "beta", env=self.env,
                         check=False)
        self.assertEqual([row["objects"] for row in pins(self.machine).values()], [1])
