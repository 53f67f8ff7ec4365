"""What `p2pcache record` passes on, what it keeps, and what it leaves out."""

import base64
import html
import json
import os
import re
import signal
import subprocess

import harness
from harness import lessons, tools, wait_until
from harness.repositories import payload
from harness.tls import TlsOrigin, authority

BUILDS = harness.NATIVE
SIZE = 20_000


class Recording(harness.TestCase):
    """The teacher has uv, the quickest of the tools."""

    def setUp(self):
        self.school = self.lan()
        self.web = self.own(TlsOrigin(self.school.host()))
        self.mirror = tools.Uv.Repository(self.web)
        for name in "alpha", "beta", "gamma":
            self.mirror.publish(name, SIZE)
        self.machines = self.room([self.school.host()], CAFile=authority().file)
        self.machine = self.machines[0]
        self.teacher = self.user()

    def user(self, machine=None, tool=tools.Uv):
        return tool(self.folder(), machine or self.machine, self.mirror)

    def record(self, script, flags="", **options):
        self.teacher.write("script", script)
        return self.teacher.shell(f"p2pcache record --title Web {flags} -- sh -e ~/script",
                                  **options)

    def assertCourseHas(self, *expected, title="Web", machine=None):
        """Just these install from it, with the mirror gone."""
        self.web.stop()
        pupil = self.user(machine)
        pupil.env["UV_HTTP_RETRIES"] = 0
        for name in self.mirror.files:
            pupil.install(name, course=title, check=False)
        self.assertEqual([name for name in self.mirror.files
                          if payload(name, SIZE) in pupil.payloads()], list(expected))
        self.web.start()

    def exported(self):
        """All the bytes of a stick."""
        self.machine.cli("export", stick := self.folder())
        return b"".join(path.read_bytes() for path in stick.rglob("*") if path.is_file())

    def assertNoCourse(self):
        self.assertEqual(lessons.pins(self.machine), {})


class Passing(Recording):
    def test_input_output_and_arguments_pass_unchanged(self):
        self.teacher.write("script", 'cat; printf "[%s]" "$@"; echo complaint >&2\n'
                           + self.teacher.command(["alpha"]))
        done = self.teacher.shell(
            "p2pcache record --title Web -- sh ~/script 'a b' '' '$c' --help -c --title",
            input="in")
        self.assertEqual(done.stdout, "in[a b][][$c][--help][-c][--title]")
        self.assertIn("complaint\n", done.stderr)
        self.assertIn("Web", done.stderr)

    def test_a_command_that_fails_gives_its_status_and_publishes_nothing(self):
        done = self.record(self.teacher.command(["alpha"]) + "; exit 7", check=False)
        self.assertEqual(done.returncode, 7, done.stderr)
        self.assertNoCourse()

    def test_a_command_that_is_killed_or_missing_publishes_nothing(self):
        done = self.record(self.teacher.command(["alpha"]) + "; kill -KILL $$", check=False)
        self.assertEqual(done.returncode, 128 + signal.SIGKILL, done.stderr)
        done = self.teacher.shell("p2pcache record --title Web -- no-such-tool", check=False)
        self.assertEqual(done.returncode, 127)
        self.assertIn("no-such-tool", done.stderr)
        self.assertNoCourse()

    def test_a_command_that_fetches_nothing_publishes_nothing_and_says_so(self):
        self.assertRegex(self.record("true", check=False).stderr, "(?i)nothing")
        self.assertNoCourse()

    def test_without_a_node_or_a_title_the_command_is_not_run(self):
        untitled = self.teacher.shell("p2pcache record -- sh -c '>ran'", check=False)
        self.machine.stop()
        for done in untitled, self.record(">ran", check=False):
            self.assertNotEqual(done.returncode, 0)
        self.assertFalse((self.teacher.project / "ran").exists())

    def test_ctrl_c_ends_both_and_leaves_nothing(self):
        gate, scratch = self.mirror.files["beta"].hold(at=SIZE // 2), self.folder()
        self.teacher.env["TMPDIR"] = scratch
        with self.machine.host.inside():
            process = subprocess.Popen(
                ["p2pcache", "record", "--title", "Web", "--",
                 *self.teacher.command(["alpha", "beta"]).split()],
                env={name: str(value) for name, value in self.teacher.env.items()},
                cwd=self.teacher.project, process_group=0,
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
        self.addCleanup(process.kill)
        gate.wait_for_arrival()
        os.killpg(process.pid, signal.SIGINT)
        self.assertIn(process.wait(harness.PATIENCE_S), (-signal.SIGINT, 128 + signal.SIGINT))
        self.assertNoCourse()
        self.assertEqual(list(scratch.glob("p2pcache*")), [])

        gate.open()
        self.teacher.uninstall()
        self.teacher.record("Web", "gamma")
        self.assertCourseHas("gamma")


class Contents(Recording):
    def test_add_extends_a_course_from_any_machine(self):
        self.teacher.record("Web", "alpha")
        other = self.machines.add(self.school.host())
        wait_until(lambda: lessons.pins(other), "the course to be listed")
        self.user(other).record("Web", "beta", flags="--add")
        self.assertEqual(len(lessons.pins(other)), 1)
        self.assertCourseHas("alpha", "beta", machine=other)

    def test_replace_starts_again(self):
        self.teacher.record("Web", "alpha")
        self.user().record("Web", "beta", flags="--replace")
        self.assertCourseHas("beta")

    def test_a_failure_leaves_the_course_as_it_was(self):
        self.teacher.record("Web", "alpha")
        for flags in "--add", "--replace":
            self.teacher.uninstall()
            self.record(self.teacher.command(["beta"]) + "; false", flags, check=False)
        self.assertCourseHas("alpha")

    def test_what_others_fetch_meanwhile_is_left_out(self):
        gate = self.mirror.files["alpha"].hold(at=SIZE // 2)
        recording = harness.background(self.teacher.record, "Web", "alpha")
        gate.wait_for_arrival()
        self.user().install("beta")
        self.assertIn("another course", self.user().record("Other", "gamma", check=False).stderr)
        gate.open()
        recording.result()
        carried = self.exported()
        self.assertTrue(self.mirror.files["alpha"].body in carried)
        self.assertFalse(b"/beta" in carried or b"/gamma" in carried)

    def test_what_the_node_or_the_shell_had_already_is_recorded_too(self):
        self.user().record("Old", "alpha")
        self.user().install("beta")
        self.teacher.shell(f"{self.teacher.prepare('Old')}; p2pcache record --title Web -- "
                           + self.teacher.command(["alpha", "beta"]))
        self.assertCourseHas("alpha", "beta")

    def test_the_answers_to_a_login_are_left_out(self):
        private = tools.Uv.Repository(self.own(TlsOrigin(self.web.host)))
        private.origin.login = "Basic " + base64.b64encode(b"ann:secret").decode()
        secret = private.publish("hidden", SIZE)
        self.teacher.write("netrc", f"machine {self.web.ip} login ann password secret\n")
        command = self.teacher.command
        self.record(f"{command(['alpha'])}\nNETRC=~/netrc {command(['hidden', '-i', private.url])}")
        self.assertIn(payload("hidden", SIZE), self.teacher.payloads())

        carried = self.exported()
        self.assertTrue(self.mirror.files["alpha"].body in carried)
        self.assertFalse(secret.body in carried or b"hidden-1.0" in carried)

    def test_it_warns_of_a_call_that_goes_direct(self):
        command, login = self.teacher.command, self.mirror.url.replace("//", "//ann:secret@")
        done = self.record(f"{command(['alpha'])}\nUV_DEFAULT_INDEX={login} {command(['beta'])}")
        self.assertEqual(done.stderr.count("will not be in the course"), 1)

    def test_a_class_keeps_the_recorded_build_and_others_get_the_new_one(self):
        self.teacher.record("Web", "alpha")
        self.mirror.replace("alpha", payload("newer", SIZE))
        for course, build in ("Web", "alpha"), (None, "newer"), ("Web", "alpha"):
            pupil = self.user()
            pupil.install("alpha", course=course)
            self.assertTrue(pupil.payloads() == {payload(build, SIZE)}, course)

    def test_what_uv_recorded_serves_pip(self):
        self.teacher.record("Web", "alpha")
        self.web.stop()
        pupil = self.user(tool=tools.Pip)
        pupil.install("alpha", course="Web")
        self.assertTrue(pupil.payloads() == {payload("alpha", SIZE)})

    def test_it_outlasts_a_restart(self):
        self.teacher.record("Web", "alpha")
        self.machine.restart()
        self.assertCourseHas("alpha")


class Listing(Recording):
    def test_the_shelf_shows_a_line_that_works_whatever_the_title(self):
        for title, name in ("Web", "alpha"), ("Zoë's <b> $class/2", "beta"), ("数学", "gamma"):
            with self.subTest(title):
                self.user().record(title, name, flags="--copies 1")
                [row] = [row for row in json.loads(self.machine.cli("pins", "--json").stdout)
                         if row["title"] == title]
                self.assertEqual(row["kind"], "course")

        lines = re.findall(r'eval [^<]*', shelf := self.machine.get("/shelf").text)
        self.assertEqual(len(lines), 3, shelf)
        self.web.stop()
        pupil = self.user()
        for line in map(html.unescape, lines):
            pupil.shell(f"{line}\nfor name in alpha beta gamma; do UV_HTTP_RETRIES=0 "
                        f"{pupil.command(['$name'])} || :; done")
        self.assertEqual(len(pupil.payloads()), 3, lines)

    def test_a_course_that_the_room_lacks_is_named(self):
        done = self.teacher.shell("p2pcache env --course Nowhere", check=False)
        self.assertNotEqual(done.returncode, 0)
        self.assertIn("Nowhere", done.stderr)

    def test_env_without_a_course_leaves_the_one_chosen_before(self):
        self.teacher.record("Web", "alpha")
        self.mirror.replace("alpha", payload("newer", SIZE))
        pupil = self.user()
        pupil.shell(f"{pupil.prepare('Web')}; {pupil.prepare()}; {pupil.command(['alpha'])}")
        self.assertTrue(pupil.payloads() == {payload("newer", SIZE)})
