"""A course that a real tool records at home, and that comes by stick to a room with no line."""

import logging

import harness
from harness import lessons, tools
from harness.repositories import payload
from harness.tls import TlsOrigin, authority

BUILDS = harness.NATIVE
SIZE, TITLE = 20_000, "Web"


class ByStick:
    PREFIX = "/mirror/of"

    def assertHas(self, user, *names):
        self.assertTrue(user.payloads() == {payload(name, SIZE) for name in names})

    def go_on(self, pupil):
        """What a pupil does at the next login, with no line and no course chosen."""

    def test_from_a_warm_cache_at_home_to_a_room_with_no_line(self):
        lan, stick = self.lan(), self.folder()
        web = self.own(TlsOrigin(lan.host()))
        self.addCleanup(lambda: logging.info("---- the origin was asked %s", web.requests))
        mirror = self.TOOL.Repository(web, self.PREFIX)
        mirror.history = 20
        alpha = mirror.publish("alpha", SIZE)
        mirror.publish("beta", SIZE)

        home = self.node(lan.host(), CAFile=authority().file)
        teacher = self.TOOL(self.folder(), home, mirror)
        teacher.install("alpha", direct=True)
        teacher.uninstall()
        self.assertNotIn("will not be in the course", teacher.record(TITLE, "alpha").stderr)
        self.assertHas(teacher, "alpha")
        self.assertNotIn("127.0.0.1", teacher.lock() or "")
        home.cli("export", stick)
        home.stop()
        web.stop()

        room = self.room([lan.host(), lan.host()], CAFile=authority().file, Key="the school's key")
        room[0].cli("import", "--copies", 1, stick)
        harness.wait_until(lambda: lessons.pins(room[1]), "the course to be listed")
        ann, bob, outsider = (self.TOOL(self.folder(), room[1], mirror) for _ in range(3))
        ann.install("alpha", course=TITLE)
        self.assertHas(ann, "alpha")
        self.assertEqual(ann.lock(), teacher.lock())

        self.go_on(ann)

        with self.subTest("nobody else is given its indexes"):
            self.assertNotEqual(outsider.install("alpha", check=False).returncode, 0)
        with self.subTest("what it lacks fails, and the course is named"):
            done = bob.install("beta", course=TITLE, check=False)
            self.assertNotEqual(done.returncode, 0)
            self.assertIn(TITLE, done.stdout + done.stderr)
        with self.subTest("with the line, only what it lacks is fetched"):
            web.start()
            asked = len(web.requests)
            bob.install("alpha", "beta", course=TITLE)
            self.assertHas(bob, "alpha", "beta")
            self.assertNotIn("alpha", str(web.requests[asked:]), alpha.requests)


class Pip(ByStick, harness.TestCase):
    TOOL = tools.Pip

    def test_a_virtual_environments_own_index_is_the_one_that_is_recorded(self):
        lan = self.lan()
        web = self.own(TlsOrigin(lan.host()))
        usual, own = (self.TOOL.Repository(web, prefix) for prefix in ("/usual", "/own"))
        usual.publish("alpha", content=payload("another", SIZE))
        own.publish("alpha", SIZE)
        teacher = self.TOOL(self.folder(), self.node(lan.host(), CAFile=authority().file), usual)
        teacher.shell("python3 -m venv --without-pip --system-site-packages v")
        teacher.write("project/v/pip.conf", f"[global]\nindex-url = {own.url}\n")
        teacher.shell("p2pcache record --title Own -- v/bin/python -m pip install -t site alpha")
        self.assertHas(teacher, "alpha")


class Uv(ByStick, harness.TestCase):
    TOOL = tools.Uv


class Npm(ByStick, harness.TestCase):
    TOOL, PREFIX = tools.Npm, ""


class Pnpm(ByStick, harness.TestCase):
    TOOL = tools.Pnpm

    def test_a_project_is_in_use_before_and_after_its_recordings(self):
        lan = self.lan()
        mirror = self.TOOL.Repository(self.own(TlsOrigin(lan.host())))
        names = "alpha", "beta", "gamma", "delta"
        for name in names:
            mirror.publish(name, SIZE)
        teacher = self.TOOL(self.folder(), self.node(lan.host(), CAFile=authority().file), mirror)
        teacher.install("alpha", direct=True)
        teacher.record(TITLE, "beta")
        teacher.record(TITLE, "gamma", flags="--add")
        teacher.install("delta", direct=True)
        self.assertHas(teacher, *names)


class Conda(ByStick, harness.TestCase):
    TOOL = tools.Conda


class Mamba(ByStick, harness.TestCase):
    TOOL = tools.Mamba


class Cargo(ByStick, harness.TestCase):
    TOOL = tools.Cargo

    def go_on(self, pupil):
        pupil.shell(f"{pupil.prepare()}; cargo tree; cargo tree --offline")


class Go(ByStick, harness.TestCase):
    TOOL = tools.Go
