"""A set is a snapshot: no refresh that goes wrong, and nothing that a pupil does, can damage it."""

import signal

import harness
from harness import background, faults, wait_until
from harness.lessons import (Course, LessonTestCase, Textbook, edition, login_page, markers, pins,
                             press, publish, visit, wait_for_pin, wait_for_pins)
from harness.line import KIB, MIB, wait_until_idle
from harness.tls import authority
from harness.watching import Command


class Pinned(LessonTestCase):
    """A book of 13 files is whole on two machines. `first` is that edition."""

    def setUp(self):
        self.web, self.nodes = self.origin(), self.room(2)
        self.ann, self.bob = self.nodes
        self.book = Textbook(self.web)
        self.book.pin(self.ann, "Maps")
        self.first = edition(self.book.files)
        self.row = wait_for_pin(self.bob, "Maps", objects=13, complete=True, machines=2)

    def assertUnchanged(self):
        for node in self.nodes:
            wait_for_pin(node, "Maps", **{name: self.row[name] for name in (
                "objects", "bytes", "date", "complete", "machines")})
            self.assertOpens(node, self.first)

    def assertRevised(self):
        for node in self.nodes:
            wait_for_pin(node, "Maps", bytes=self.book.bytes, complete=True, machines=2)
            self.assertHeld(node, self.book.files)

    def refresh_as_far_as_the_film(self, start):
        """Revises the book, and calls start(). All but the film then arrive. Returns its gate."""
        self.book.revise()
        gate, asked = self.book.film.hold(100 * KIB, times=1), len(self.web.requests)
        start()
        gate.wait_for_arrival()
        wait_until(lambda: sum(request.done and request.status == 200
                               for request in self.web.requests[asked:]) == 12, "the other files")
        return gate


class Interrupted(Pinned):
    def start_command(self):
        self.command = self.own(Command(self.ann, "pins", "--refresh", "Maps", terminal=False))

    def assertGoesOn(self, gate):
        """The old edition is whole, and the next try fetches little more than the film."""
        self.assertUnchanged()
        gate.open()
        wait_until_idle(self.nodes)
        # The origin may still be sending the film that was given up, so only new requests count.
        asked = len(self.web.requests)
        self.ann.cli("pins", "--refresh", "Maps")
        sent = sum(request.bytes_sent for request in self.web.requests[asked:])
        self.assertLess(sent, len(self.book.film.body) + 80 * KIB)
        self.assertRevised()

    def end_command(self, number):
        gate = self.refresh_as_far_as_the_film(self.start_command)
        self.command.process.send_signal(number)
        self.assertNotEqual(self.command.wait(), 0)
        wait_until_idle([self.ann])
        self.assertGoesOn(gate)

    @harness.only_on(*harness.LINUX)
    def test_by_ctrl_c(self):
        self.end_command(signal.SIGINT)

    @harness.only_on(*harness.LINUX)
    def test_by_a_kill_of_the_command(self):
        self.end_command(signal.SIGKILL)

    def test_by_the_cancel_button(self):
        gate = self.refresh_as_far_as_the_film(
            lambda: press(self.ann, "/refresh", url=self.book.url))
        press(self.ann, "/cancel")
        self.assertGoesOn(gate)

    @harness.only_on(*harness.LINUX)  # Wine's server may keep a killed program's ports
    def test_by_a_kill_of_the_node(self):
        gate = self.refresh_as_far_as_the_film(self.start_command)
        self.ann.kill()
        self.assertEqual(self.command.wait(), 1)
        self.ann.start()
        self.assertGoesOn(gate)

    def test_by_a_site_that_fails_halfway(self):
        gate = self.refresh_as_far_as_the_film(self.start_command)
        self.book.film.status = 503
        self.web.drop_connections()
        self.assertEqual(self.command.wait(), 1)
        self.assertIn(self.book.film.url, self.command.output)
        self.book.film.status = 200
        self.assertGoesOn(gate)

    @harness.only_on(*harness.LINUX)
    def test_by_a_full_disk(self):
        disk = self.own(faults.Disk(self.folder(), "8M"))
        self.ann.restart(CacheFilePath=disk.path / "cache", MinFreeDisk=0, CacheSize="6M")
        self.assertUnchanged()
        ballast = disk.fill()
        with open(ballast, "r+b") as file:
            file.truncate(ballast.stat().st_size - 128 * KIB)
        self.book.revise()
        self.assertFails(self.ann, "pins", "--refresh", "Maps", saying="(?i)disk|space")
        self.assertUnchanged()
        ballast.unlink()
        wait_until(lambda: self.ann.cli("pins", "--refresh", "Maps", check=False).returncode == 0,
                   "a refresh to work again")
        self.assertRevised()

    def test_a_set_that_is_removed_meanwhile_stays_removed(self):
        gate = self.refresh_as_far_as_the_film(self.start_command)
        self.bob.cli("pins", "--remove", "Maps")
        wait_for_pins(self.ann)
        gate.open()
        self.assertEqual(self.command.wait(), 1, self.command.output)
        self.assertIn("removed", self.command.output)
        for node in self.nodes:
            self.assertEqual(pins(node), {})
            wait_until(lambda: not markers(node), "its files to be let go")


class Changing(Pinned):
    BUILDS = (*harness.NATIVE, "asan", "tsan")

    def test_pupils_see_the_old_edition_until_the_new_one_is_whole(self):
        cat = self.nodes.add()
        wait_for_pin(cat, "Maps", machines=2)
        gate = self.refresh_as_far_as_the_film(
            lambda: press(self.ann, "/refresh", url=self.book.url))
        self.assertUnchanged()
        second = edition(self.book.files)

        def read_until_revised(node):
            """Once a file of the new edition has come, no file of the old one does."""
            seen = []
            while seen[-13:] != ["new"] * 13:
                for url in self.first:
                    body = visit(node, url).body
                    seen.append("old" if body == self.first[url] else
                                "new" if body == second[url] else f"{url}: {body[:200]}")
                self.assertEqual(seen, ["old"] * seen.count("old") + ["new"] * seen.count("new"))

        readers = [background(read_until_revised, node) for node in self.nodes]
        gate.open()
        for reader in readers:
            reader.result(harness.PATIENCE_S)

    def test_a_site_that_has_not_changed_sends_no_body_again(self):
        sent, kept = self.book.bytes_sent, [markers(node) for node in self.nodes]
        self.bob.cli("pins", "--refresh", "Maps")
        self.assertEqual(self.book.bytes_sent, sent)
        for node, before in zip(self.nodes, kept):
            self.assertLessEqual(len(before - markers(node)), 1)  # the manifest

    def test_the_old_edition_is_let_go_once_the_new_one_has_its_holders(self):
        self.book.revise()
        self.ann.cli("pins", "--refresh", "Maps")
        self.assertRevised()
        wait_until(lambda: [len(markers(node)) for node in self.nodes] == [14, 14],
                   "13 files and a manifest on each")

    def test_a_machine_keeps_the_old_edition_whole_if_the_new_one_goes_with_its_maker(self):
        self.bob.stop()
        self.book.revise()
        self.ann.cli("pins", "--refresh", "Maps")
        self.ann.stop()
        wait_for_pin(self.bob.start(), "Maps", complete=True, machines=1)
        self.assertOpens(self.bob, self.first)
        self.ann.start()
        self.assertRevised()

    def test_two_machines_that_refresh_at_once_end_with_one_whole_edition(self):
        self.book.revise()
        done = harness.together(lambda node: node.cli("pins", "--refresh", "Maps", check=False),
                                self.nodes)
        self.assertIn(0, [each.returncode for each in done])
        self.assertRevised()

    def test_a_purge_reaches_a_holder_that_was_off(self):
        self.bob.stop()
        self.ann.cli("purge", self.book.film.url)
        wait_for_pin(self.bob.start(), "Maps", objects=12, complete=False, machines=2)
        self.assertGone(self.bob, [self.book.film])
        wait_until(lambda: faults.stored_bytes(self.bob) < 300 * KIB, "the film to leave the disk")


class Refused(Pinned):
    BUILDS = (*harness.NATIVE, "asan")

    def assertRefused(self, saying):
        output = self.assertFails(self.ann, "pins", "--refresh", "Maps", saying=saying)
        self.assertUnchanged()
        return output

    def answer_everything(self, handler):
        for file in self.book.files:
            self.web.route(file.url.removeprefix(self.web.url("")), handler)

    def test_a_site_that_is_all_404(self):
        self.answer_everything(lambda request: request.reply(404))
        self.assertRefused("404")

    def test_a_login_page_in_place_of_everything(self):
        self.answer_everything(login_page)
        self.assertIn("--replace", self.assertRefused(r"(?i)login|\b1 (file|object)"))

    def test_a_redirect_to_a_login_page(self):
        self.web.route("/login", login_page)
        self.answer_everything(lambda request: request.reply(302, {"Location": "/login"}))
        self.assertRefused(r"(?i)login|\b[12] (file|object)")

    def test_a_maintenance_page_takes_its_place_only_with_replace(self):
        self.book.index.change("<h1>Back soon</h1>")
        self.assertRegex(self.assertRefused("--replace"), r"(?s)\b1\b.*\b13\b|\b13\b.*\b1\b")
        self.assertFails(self.bob, "fetch", "--title", "Maps", "--depth", 1, self.book.url,
                         saying="--replace")
        self.assertUnchanged()
        self.ann.cli("pins", "--refresh", "Maps", "--replace")
        wait_for_pin(self.bob, "Maps", objects=1, complete=True, machines=2)
        self.assertHeld(self.bob, [self.book.index])
        self.assertGone(self.bob, self.book.plates)

    def test_one_file_that_is_still_used_and_is_now_lost_or_a_page(self):
        for path, handler in (("/book/plate3.png", lambda request: request.reply(404)),
                              ("/book/plate3.png", login_page), ("/book/page.html", login_page)):
            self.web.route(path, handler)
            self.assertRefused(path)
            self.web.route("/book/plate3.png", self.book.plates[3])

    def test_a_smaller_depth_may_leave_few_files(self):
        sheets = [publish(self.web, f"/unit/{number}.html", f"<p>{number}") for number in range(9)]
        start = publish(self.web, "/unit/", "".join(f"<a href={each.url}></a>" for each in sheets))
        for depth, objects in (1, 10), (0, 1):
            self.ann.cli("fetch", "--title", "Unit", "--depth", depth, start.url)
            wait_for_pin(self.bob, "Unit", objects=objects, complete=True)


class Pupils(Pinned):
    BUILDS = (*harness.NATIVE, "asan")

    def test_no_request_and_no_answer_changes_a_set(self):
        book, cat = self.book, self.nodes.add()
        wait_for_pin(cat, "Maps", machines=2)
        book.revise()
        for node in self.nodes:
            for method in "POST", "PUT", "DELETE":
                self.assertEqual(node.request(method, book.page.url, None, "a=1").status, 200)
                visit(node, book.page.url, None, method, "a=1")
            for file, status in zip(book.plates, (404, 410, 301, 401, 500)):
                file.status = status
            book.style.cache_control = "no-store"
            for file in book.files:
                for headers in ({"Cache-Control": "no-cache"},
                                {"Cache-Control": "max-age=0", "P2pcache-Pinned": "1"}):
                    node.get(file.url, headers)
                    visit(node, file.url, headers)
        self.web.stop()
        self.assertUnchanged()


class Unshareable(LessonTestCase):
    BUILDS = (*harness.NATIVE, "asan")

    def test_a_set_keeps_and_serves_what_a_cache_would_not(self):
        web, room = self.origin(), self.room(2)
        bare = dict(cache_control=None, etag=None, modified=None)
        files = [web.add("/tiny", size=50), web.add("/bare", **bare),
                 web.add("/bare-and-tiny", size=50, **bare),
                 web.add("/unframed", framing="close", **bare),
                 web.add("/varies", headers={"Vary": "*"}),
                 web.add("/cookie", headers={"Set-Cookie": "visitor=teacher"}),
                 *(web.add(f"/{number}", cache_control=rule) for number, rule in enumerate(
                     ("private", "no-store", "no-cache", "max-age=0, must-revalidate")))]
        room[0].cli("fetch", "--pin", *(file.url for file in files))
        web.stop()
        room.add()
        for node in room:
            wait_for_pin(node, files[0].url, objects=len(files), complete=True, machines=2)
            self.assertOpens(node, edition(files))
            for file in files:
                answer = node.get(file.url)
                self.assertEqual((file.url, answer.status), (file.url, 200))
                self.assertServed(answer, file)
                self.assertNotIn("Set-Cookie", answer.headers)

    def test_a_private_file_of_a_set_does_not_answer_for_a_site_that_is_up(self):
        web, node = self.origin(), self.node()
        file = web.add("/me", cache_control="private, max-age=3600", etag=None, modified=None)
        node.cli("fetch", "--pin", file.url)
        file.change()
        self.assertServed(node.get(file.url, {"Cookie": "name=pupil"}), file, "origin")

    def test_a_lessons_script_cannot_read_other_pages_of_a_host_that_gave_one_picture(self):
        node = self.node(CAFile=authority().file)
        for site, intranet in self.tls_origins(), (self.origin(), self.origin()):
            picture, marks = publish(intranet, "/logo.png"), publish(intranet, "/staff/marks.html")
            page = publish(site, "/", f"<img src={picture.url}>")
            node.cli("fetch", "--title", site.url(), "--depth", 0, page.url)
            self.assertHeld(node, [picture])
            self.assertEqual(visit(node, marks.url).status, 404)
            self.assertEqual(marks.requests, [])
        self.assertServed(node.get(marks.url), marks)  # now it is in the cache
        self.assertEqual(visit(node, marks.url).status, 404)


class FirstLoad(LessonTestCase):
    BUILDS = (*harness.NATIVE, "asan")

    def setUp(self):
        self.web, self.nodes = self.origin(), self.room(2)
        self.ann, self.course = self.nodes[0], Course(self.web)

    def assertNoTrace(self):
        for node in self.nodes:
            self.assertEqual(pins(node), {})
            self.assertNotIn("Maps", node.get("/shelf").text)
            wait_until(lambda: not markers(node), "its files to be let go")

    def test_a_load_is_on_no_shelf_while_it_runs_or_once_it_is_cancelled(self):
        gate = self.course.film.hold(1000)
        press(self.ann, "/load", url=self.course.url, title="Maps", depth=1)
        gate.wait_for_arrival()
        self.assertNotIn("Maps", self.nodes[1].get("/shelf").text)
        press(self.ann, "/cancel")
        self.assertNoTrace()

    def test_a_load_that_is_stopped_with_its_node(self):
        gate = self.course.film.hold(1000)
        press(self.ann, "/load", url=self.course.url, title="Maps", depth=1)
        gate.wait_for_arrival()
        self.ann.restart()
        self.assertNoTrace()

    def test_a_start_page_that_fails_or_leads_nowhere(self):
        moved = self.web.add("/moved", "", status=302, headers={"Location": "/gone"})
        for url in self.web.url("/cousre/"), moved.url:
            for flags in [], ["--replace"]:
                self.assertFails(self.ann, "fetch", "--title", "Maps", *flags, url,
                                 self.course.film.url, saying="404")
                self.assertNoTrace()


class StoredOnce(LessonTestCase):
    BUILDS = (*harness.NATIVE, "asan")

    def test_the_same_bytes_under_many_addresses_and_in_two_sets(self):
        web, room, film = self.origin(), self.room(2), harness.Seeded(2 * MIB)
        for unit in "a", "b":
            files = [web.add(f"/{unit}/{number}.webm", film) for number in range(2)]
            room[0].cli("fetch", "--title", unit, *(file.url for file in files))
            wait_for_pin(room[1], unit, objects=2, machines=2)
        for node in room:
            wait_until(lambda: faults.stored_bytes(node) < 3 * MIB, f"one film on {node}")
        room[1].cli("pins", "--remove", "a")
        wait_for_pins(room[0], files[0].url)
        for node in room:
            self.assertHeld(node, files)

    def test_a_purge_of_one_address_leaves_the_same_bytes_at_another(self):
        web, room, film = self.origin(), self.room(2), harness.Seeded(100 * KIB)
        purged, kept = (web.add(f"/{name}.webm", film) for name in ("purged", "kept"))
        room[0].cli("fetch", "--title", "a", web.add("/a").url, purged.url)
        room[0].cli("fetch", "--title", "b", kept.url)
        wait_for_pin(room[1], "b", machines=2)
        web.stop()
        room[1].cli("purge", purged.url)
        for node in room:
            wait_for_pin(node, "a", objects=1, complete=False)
            wait_for_pin(node, "b", complete=True, machines=2)
            self.assertHeld(node, [kept])
