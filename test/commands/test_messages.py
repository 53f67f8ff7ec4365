"""A message reports what happened, and not what was asked for."""

import os
from pathlib import Path

import harness
from harness.lessons import Course, pins, press, wait_for_pin
from harness.line import ONLY_IF_CACHED, report, wait_for_peers, wait_until_idle
from harness.pair import PairTestCase
from harness.stick import copy_program
from harness.watching import Page, own_page, page_text, token, wait_for_page


class Purging(PairTestCase):
    def store(self, path):
        file = self.web.add(path)
        self.assertServed(self.bob.get(file.url), file)
        wait_until_idle([self.bob])
        return file

    def assertPurges(self, typed, file):
        self.assertRegex(self.ann.cli("purge", typed).stdout, r"Purged .*\b1 copy")
        self.assertEqual(self.bob.get(file.url, ONLY_IF_CACHED).status, 504)

    def test_a_typo_purges_nothing_and_says_so(self):
        file = self.store("/file")
        self.assertIn("Nothing was purged", self.ann.cli("purge", file.url + "e").stdout)
        self.assertPurges(file.url, file)

    def test_an_address_is_taken_as_people_type_it(self):
        self.assertPurges(self.web.url("/übung.html"), self.store("/%C3%BCbung.html"))
        self.assertPurges(f"{self.web.authority}/week 1", self.store("/week%201"))

    def test_a_long_address_is_shown_whole_or_marked_as_cut(self):
        file = self.store("/" + "long" * 50)
        shown = next(row["url"] for row in report(self.bob, "searches") if "/long" in row["url"])
        self.assertTrue(shown == file.url or shown.endswith(("...", "…")), shown)


class Reach(harness.TestCase):
    def test_a_setting_for_the_room_says_how_many_machines_have_it(self):
        ann, bob, cat = self.room(3)
        cat.stop()
        wait_for_peers(ann, [bob])
        self.assertRegex(ann.cli("set", "--room", "Offline", "on").stdout, r"\b2 of [23]\b")
        ann.cli("disconnect")
        said = ann.cli("set", "--room", "Offline", "off").stdout
        self.assertIn("only this machine", said)
        self.assertNotIn("every machine", said)

    def test_connect_says_when_nobody_is_there(self):
        node = self.node()
        self.assertIn("no other has answered", node.cli("connect").stdout)
        done = node.cli("connect", f"127.0.0.1:{self.port()}", check=False)
        self.assertEqual(done.returncode, 1)
        self.assertIn("does not answer", done.stderr)


class Loading(harness.TestCase):
    def setUp(self):
        self.web, self.ann = self.origin(), self.node()
        self.course = Course(self.web)

    def test_a_load_that_fails_says_why_and_keeps_the_form(self):
        typed = {"url": self.web.url("/typo"), "title": "Fractions", "depth": "2"}
        press(self.ann, "/load", page=1, **typed)
        wait_for_page(self.ann, "failed.* 404 Not Found")
        fields = [fields for _, fields in Page(self.ann.get(own_page(self.ann)).text).elements]
        self.assertLessEqual(typed.items(), {(f.get("name"), f.get("value")) for f in fields})

    def test_cancel_ends_a_refresh_whose_server_has_stalled(self):
        self.course.pin(self.ann, "Fractions")
        self.course.film.change()
        gate = self.course.film.hold(1000)
        self.addCleanup(gate.open)
        press(self.ann, "/refresh", page=1, url=self.course.url)
        gate.wait_for_arrival()
        press(self.ann, "/cancel", page=1)
        self.assertIn("1 lesson ready", wait_for_page(self.ann, "keeps the version that it had"))

    def test_loading_again_with_no_depth_keeps_the_lessons_own(self):
        kind = {"Content-Type": "text/html"}
        pages = [self.web.add(f"/deep/{number or ''}", f"<a href={number + 1}>on</a>", headers=kind)
                 for number in range(6)]
        self.ann.cli("fetch", "--title", "Fractoins", "--depth", 5, pages[0].url)
        press(self.ann, "/load", page=1, url=pages[0].url, title="Fractions", depth="")
        self.assertEqual(wait_for_pin(self.ann, pages[0].url, title="Fractions")["objects"], 6)

    def test_renaming_needs_no_server(self):
        self.course.pin(self.ann, "Fractoins")
        self.web.stop()
        press(self.ann, "/rename", page=1, url=self.course.url, title="Fractions")
        self.assertEqual(pins(self.ann)[self.course.url]["title"], "Fractions")
        self.assertIn("1 lesson ready", page_text(self.ann))


class GettingIn(harness.TestCase):
    def test_the_page_without_the_token_says_how(self):
        self.assertIn("p2pcache open", self.node().get("/").text)

    def test_a_button_from_before_a_restart_says_how(self):
        node = self.node()
        form = f"token={token(node)}&page=1"
        refusal = node.restart().request("POST", "/disconnect", {"Accept": "text/html"}, form)
        self.assertEqual(refusal.status, 403)
        self.assertRegex(Page(refusal.text).text, "restarted.*p2pcache open")

    @harness.only_on(*harness.NATIVE)
    def test_open_gives_the_desktops_browser_a_way_in(self):
        node, tools = self.node(), self.folder()
        opener, opened = tools / "xdg-open", tools / "opened"
        opener.write_text(f'#!/bin/sh\necho "$1" > {opened}.new && mv {opened}.new {opened}\n')
        opener.chmod(0o755)
        node.cli("open", env={"PATH": f"{tools}:/usr/bin:/bin", "DISPLAY": ":99"})
        harness.wait_until(opened.exists, "the browser to be started")
        # Any user can read a command line, so the token is in a file that leads on to the page.
        way_in = Path(opened.read_text().strip())
        self.assertIn(node.url(own_page(node)), way_in.read_text())
        self.assertEqual(way_in.stat().st_mode & 0o077, 0)

    @harness.only_on(*harness.NATIVE)
    def test_open_asks_an_ordinary_user_of_a_desktop_for_the_password(self):
        if os.geteuid():
            self.skipTest("needs root, to be another user")
        node, tools = self.node(), self.folder()
        tools.chmod(0o755)
        program = copy_program(tools / "stick")
        (tools / "pkexec").write_text(f"#!/bin/sh\necho 'Status page: {node.url(own_page(node))}'")
        (tools / "pkexec").chmod(0o755)
        for display in {}, {"DISPLAY": ":99"}:
            said = program.run("open", "-o", f"HTTPPort={node.http_address[1]}", home=tools,
                               env={"PATH": tools, **display}, user=65534, group=65534).stdout
            self.assertEqual(token(node) in said, bool(display), said)
