"""`share` puts a folder or a file on every machine's shelf, and the stick can then be pulled."""

import io
import os
import re
import shutil
import signal
import unittest
import zipfile
from urllib.parse import quote, unquote, urljoin, urlsplit

import harness
from harness import Seeded, faults, wait_until
from harness.lessons import (LessonTestCase, browse, links, markers, pins, shelved, wait_for_pin,
                             wait_for_pins, write_files)
from harness.line import KIB, MIB, byte_range
from harness.stick import copy_program
from harness.watching import Command, Page, token

WEEK = {"notes.txt": b"Read chapter one.\n", "empty.txt": b"", "film.mp4": Seeded(3 * MIB, "film"),
        "sheets/one.pdf": Seeded(70_000, 1), "sheets/answers/one.pdf": Seeded(900, 2)}
NOBODY = dict(user=65534, group=65534, extra_groups=[])


class Sharing(LessonTestCase):
    def share(self, node, files, *flags, name="week1"):
        """Returns the folder, which is called `name` as the set is."""
        folder = write_files(self.folder() / name, files)
        node.cli("share", folder, *flags)
        return folder

    def assertGives(self, node, title, files):
        root = shelved(node, title)
        for name, body in files.items():
            answer = browse(node, root + quote(name))
            self.assertEqual((name, answer.status), (name, 200))
            self.assertServed(answer, body)

    def assertZip(self, node, link, files):
        """It holds just these files, stored, with or without one folder around them."""
        answer = browse(node, link)
        self.assertEqual((answer.status, answer.headers["Content-Type"]), (200, "application/zip"))
        self.assertEqual(answer.headers["Content-Length"], str(len(answer.body)))
        with zipfile.ZipFile(io.BytesIO(answer.body)) as archive:
            self.assertIsNone(archive.testzip())
            entries = [entry for entry in archive.infolist() if not entry.is_dir()]
            self.assertEqual(sorted(entry.filename for entry in entries), sorted(files))
            for entry in entries:
                self.assertEqual(entry.compress_type, zipfile.ZIP_STORED)
                self.assertTrue(archive.read(entry) == files[entry.filename], entry.filename)
        return answer


class Reading(Sharing):
    """Ann has shared WEEK and pulled the stick. `cat` has no copy."""

    @classmethod
    def setUpClass(cls):
        lab = harness.Lab()
        cls.addClassCleanup(lab.close)
        cls.nodes, stick = lab.room(2), write_files(lab.folder() / "week1", WEEK)
        cls.nodes[0].cli("share", stick, "--title", "Week 1")
        shutil.rmtree(stick)
        cls.cat = cls.nodes.add()
        cls.root = shelved(cls.cat, "Week 1")

    def test_every_machine_lists_it_and_gives_every_file(self):
        for node in self.nodes:
            wait_for_pin(node, "Week 1", kind="folder", objects=len(WEEK), complete=True,
                         bytes=sum(map(len, WEEK.values())), machines=2)
            self.assertGives(node, "Week 1", WEEK)

    def test_the_listing_has_names_sizes_and_subfolders(self):
        page = browse(self.cat, self.root)
        self.assertRegex(page.headers["Content-Type"], "(?i)text/html; *charset=utf-8")
        self.assertRegex(Page(page.text).text, r"(?s)Week 1.*film\.mp4\s+3\.0 MB")
        self.assertNotIn("one.pdf", page.text)
        link = self.root
        for step in "sheets", "answers", "one.pdf":
            found = {text.rstrip("/"): target
                     for text, target in links(browse(self.cat, link).text).items()}
            link = urljoin(link, found[step])
        self.assertServed(browse(self.cat, link), WEEK["sheets/answers/one.pdf"])

    def test_a_folder_without_its_slash_leads_to_the_listing(self):
        answer = browse(self.cat, self.root + "sheets")
        self.assertIn(answer.status, (301, 302, 307, 308))
        self.assertEqual(urljoin(self.root, answer.headers["Location"]), self.root + "sheets/")

    def test_a_film_has_its_type_and_seeks(self):
        link, film = self.root + "film.mp4", WEEK["film.mp4"]
        head = browse(self.cat, link, method="HEAD").headers
        self.assertEqual([head[name] for name in ("Content-Type", "Accept-Ranges",
                                                  "Content-Length")],
                         ["video/mp4", "bytes", str(3 * MIB)])
        for span in range(2 * MIB - 5, 2 * MIB + 70_000), range(1), range(3 * MIB - 1, 3 * MIB):
            self.assertServed(browse(self.cat, link, byte_range(span)), film, span=span)
        self.assertServed(browse(self.cat, link, {"Range": "bytes=-9"}), film,
                          span=range(3 * MIB - 9, 3 * MIB))
        self.assertEqual(browse(self.cat, link, {"Range": f"bytes={3 * MIB}-"}).status, 416)
        self.assertEqual(browse(self.cat, link, {"If-None-Match": head["ETag"]}).status, 304)

    def test_download_all_is_one_zip_of_the_folder_that_is_shown(self):
        target, = (target for text, target in links(browse(self.cat, self.root).text).items()
                   if "Download all" in text)
        answer = self.assertZip(self.cat, urljoin(self.root, target), WEEK)
        self.assertRegex(unquote(answer.headers["Content-Disposition"]), r"attachment.*Week 1\.zip")
        self.assertZip(self.cat, self.root + "sheets/?zip",
                       {name[7:]: body for name, body in WEEK.items() if "/" in name})

    @harness.only_on(*harness.NATIVE)
    def test_a_reader_that_goes_from_front_to_back_opens_the_zip_too(self):
        body, at, names = browse(self.cat, self.root + "?zip").body, 0, []
        while body[at:at + 4] == b"PK\3\4":
            size, name, extra = (int.from_bytes(body[at + start:at + stop], "little")
                                 for start, stop in ((18, 22), (26, 28), (28, 30)))
            names.append(body[at + 30:at + 30 + name].decode())
            described_after = body[at + 6] & 8
            at += 30 + name + extra + size + (16 if described_after else 0)
        self.assertEqual(sorted(name for name in names if not name.endswith("/")), sorted(WEEK))

    def test_nothing_else_is_at_its_address(self):
        for path in ("lost.txt", "lost/", "lost/?zip", "sheet/", "notes.txt/", "../p2pcache.conf",
                     "%2e%2e/p2pcache.conf", "notes.txt%00", "%", "shelf",
                     f"pins.json?token={token(self.cat)}"):
            self.assertIn(browse(self.cat, self.root + path).status, (400, 404), path)
        for method in "POST", "PUT", "DELETE":
            self.assertEqual(browse(self.cat, self.root + "notes.txt", None, method, "a").status,
                             405)

    def test_it_goes_on_a_stick_to_another_lab(self):
        stick, school = self.folder(), self.node(Key="the passphrase of the school")
        self.cat.cli("export", stick, "Week 1")
        school.cli("import", stick)
        self.assertZip(school, shelved(school, "Week 1") + "?zip", WEEK)


class Kinds(Sharing):
    def test_one_file_keeps_its_name(self):
        node, body = self.node(), Seeded(70_000)
        folder = write_files(self.folder(), {"set up.exe": body, "other.txt": b""})
        node.cli("share", folder / "set up.exe")
        wait_for_pin(node, "set up.exe", objects=1, complete=True)
        link = shelved(node, "set up.exe")
        if link.endswith("/"):
            link = urljoin(link, links(browse(node, link).text)["set up.exe"])
        self.assertEqual(unquote(link.rpartition("/")[2]), "set up.exe")
        self.assertServed(browse(node, link), body)

    def test_a_folder_with_an_index_is_a_site_at_an_origin_of_its_own(self):
        node = self.node()
        site = {"index.html": b"<script src=/js/a.js></script><a href=https://site.invalid/>a</a>",
                "js/a.js": b"1", "a.css": b"p {}", "a.svg": b"<svg/>", "a.wasm": b"\0asm",
                "unit/index.html": b"<p>unit", "A.JPG": b"jpg"}
        self.share(node, site, name="Site")
        self.share(node, {"other.txt": b"other"}, name="site")
        root, other = shelved(node, "Site"), shelved(node, "site")
        self.assertEqual(urlsplit(root).path, "/")
        self.assertNotEqual(urlsplit(root).hostname, urlsplit(other).hostname)
        self.assertServed(browse(node, root + "unit/?from=menu"), site["unit/index.html"])
        self.assertIn(b"<script src=/js/a.js>", browse(node, root).body)
        for path, kind in {"": "text/html", "js/a.js?v=2": "javascript", "a.css": "text/css",
                           "a.svg": "image/svg", "a.wasm": "wasm", "A.JPG": "image/jpeg"}.items():
            self.assertIn(kind, browse(node, root + path).headers["Content-Type"])
        self.assertIn("a.css", links(browse(node, root + "?list").text))
        self.assertZip(node, root + "?zip", site)
        self.assertEqual(browse(node, root + "other.txt").status, 404)

    def test_the_title_is_the_folders_name_however_that_is_written(self):
        node = self.node()
        folder = write_files(self.folder() / "Woche 1 é", {"a": b"a"})
        node.cli("share", ".", cwd=folder)
        node.cli("share", "Woche 1 é/", cwd=folder.parent)
        self.assertEqual([row["title"] for row in pins(node).values()], ["Woche 1 é"])

    def check_names(self, names):
        """In the ZIP, what Windows does not allow in a name is an underscore."""
        ann, bob = self.room(2)
        files = {name: name.encode() for name in names}
        self.share(ann, files, "--title", title := "<xmp> 100% & \"é\" #1")
        wait_for_pin(bob, title, objects=len(files), machines=2)
        self.assertGives(bob, title, files)
        root = shelved(bob, title)
        zipped = {re.sub(r'[<>:"|?*]', "_", name): body for name, body in files.items()}
        self.assertZip(bob, root + "?zip", zipped)
        for name in names:
            link = root
            for step in name.split("/"):
                source = browse(bob, link).text
                self.assertEqual([tag for tag, fields in Page(source).elements
                                  if tag == "xmp" or "x" in fields], [])
                found = {text.rstrip("/"): target for text, target in links(source).items()}
                link = urljoin(link, found[step])
                self.assertNotRegex(link, "[# ]")
            self.assertServed(browse(bob, link), files[name])

    def test_names_work_and_stay_text(self):
        self.check_names(["two  words.txt", "100%.txt", "a%20b.txt", "a b.txt", "a+b.txt", "#1.txt",
                          "a&amp;b;c=d.txt", "it's x='1.txt", "é.txt", "火山/درس ١.txt", "🌋.txt",
                          "50% #2/[a] (b) {c} ~^`@!$,.txt", "-rf", "n" * 150])

    @harness.only_on(*harness.LINUX)
    def test_so_do_names_that_windows_does_not_allow(self):
        self.check_names(["<xmp>.txt", '<xmp>/" x="1', "what?.txt", "?zip", "javascript:alert(1)",
                          "a*b|c"])

    @harness.only_on(*harness.LINUX)
    def test_names_that_windows_takes_for_one_are_told_apart_in_the_zip(self):
        node = self.node()
        files = {name: name.encode() for name in ("a?.txt", "a*.txt", "a_.txt", "Map", "map")}
        self.share(node, files)
        self.assertGives(node, "week1", files)
        with zipfile.ZipFile(io.BytesIO(browse(node, shelved(node, "week1") + "?zip").body)) as got:
            self.assertEqual(len({name.lower() for name in got.namelist()}), len(files))
            self.assertCountEqual(map(got.read, got.namelist()), files.values())

    @harness.only_on(*harness.LINUX)
    def test_a_name_that_is_no_text_does_not_break_the_rest(self):
        node = self.node()
        odd = {"new\nline": b"1", "tab\there": b"2", os.fsdecode(b"caf\xe9"): b"3",
               "..\\..\\up.txt": b"4"}
        self.share(node, {**odd, "plain": b"5"})
        root = shelved(node, "week1")
        for name, body in odd.items():
            self.assertServed(browse(node, root + quote(os.fsencode(name))), body)
        with zipfile.ZipFile(io.BytesIO(browse(node, root + "?zip").body)) as archive:
            self.assertEqual(sorted(map(archive.read, archive.namelist())),
                             [b"1", b"2", b"3", b"4", b"5"])
            for name in archive.namelist():
                self.assertNotIn("..", name.replace("\\", "/").split("/"))

    @harness.only_on(*harness.LINUX)
    def test_a_terminal_shows_progress(self):
        command = self.own(Command(self.node(), "share", write_files(self.folder() / "a", WEEK)))
        self.assertEqual(command.wait(), 0, command.output)
        self.assertRegex(command.output, r"\r\[[# ]+\] +\d+%")


class Again(Sharing):
    def test_only_the_changes_are_sent_and_what_was_deleted_goes(self):
        ann, bob = self.room(2)
        folder = self.share(ann, WEEK)
        wait_for_pin(bob, "week1", machines=2)
        root, served = shelved(bob, "week1"), faults.counters(ann)["served_bytes"]
        tag = browse(bob, root + "notes.txt").headers["ETag"]
        before = (folder / "notes.txt").stat()
        files = {**WEEK, "notes.txt": b"Read chapter two.\n", "new.txt": b"new"}
        files["moved.mp4"] = files.pop("film.mp4")
        (folder / "film.mp4").unlink()
        write_files(folder, files)
        os.utime(folder / "notes.txt", ns=(before.st_atime_ns, before.st_mtime_ns))
        ann.cli("share", folder)
        wait_for_pin(bob, "week1", objects=len(files), machines=2)
        self.assertGreater(served, 3 * MIB)
        self.assertLess(faults.counters(ann)["served_bytes"] - served, 50 * KIB)
        self.assertLess(faults.stored_bytes(ann), 4 * MIB)
        ann.stop()
        self.assertEqual(shelved(bob, "week1"), root)
        self.assertGives(bob, "week1", files)
        self.assertEqual(browse(bob, root + "film.mp4").status, 404)
        self.assertServed(browse(bob, root + "notes.txt", {"If-None-Match": tag}),
                          files["notes.txt"])

    def test_a_folder_with_far_fewer_files_needs_replace(self):
        ann, bob = self.room(2)
        self.share(ann, WEEK)
        wait_for_pin(bob, "week1")
        other = write_files(self.folder() / "week1", {"a.txt": b"a"})
        self.assertFails(bob, "share", other, saying="--replace")
        self.assertGives(bob, "week1", WEEK)
        bob.cli("share", other, "--replace")
        wait_for_pin(ann, "week1", objects=1)

    def test_so_does_another_folder_of_the_same_name(self):
        node = self.node()
        self.share(node, {"maths.txt": b"sums"})
        other = write_files(self.folder() / "week1", {"art.txt": b"paint"})
        self.assertFails(node, "share", other, saying="none of its files is in this one")
        self.assertGives(node, "week1", {"maths.txt": b"sums"})

    def test_a_name_in_other_capitals_leads_to_the_file(self):
        node = self.node()
        self.share(node, {"img/Map.PNG": b"map"})
        root = shelved(node, "week1")
        self.assertEqual(browse(node, root + "img/map.png").headers["Location"],
                         root + "img/Map.PNG")

    def test_refresh_says_to_share_it_again_and_remove_frees_the_space(self):
        room = self.room(2)
        self.share(room[0], WEEK)
        root = shelved(room[1], "week1")
        self.assertFails(room[1], "pins", "--refresh", "week1", saying="share")
        self.assertGives(room[1], "week1", WEEK)
        room[1].cli("pins", "--remove", "week1")
        for node in room:
            wait_for_pins(node)
            wait_until(lambda: faults.stored_bytes(node) < 100 * KIB, "the space to be free")
        self.assertEqual(browse(room[1], root + "notes.txt").status, 404)

    def test_sharing_under_its_new_title_replaces_a_folder_that_was_renamed(self):
        node = self.node()
        folder = self.share(node, WEEK)
        node.cli("pins", "--rename", "week1", "--title", "Week 1")
        node.cli("share", write_files(folder, {"new.txt": b"new"}), "--title", "Week 1")
        self.assertEqual([(row["title"], row["objects"]) for row in pins(node).values()],
                         [("Week 1", len(WEEK) + 1)])

    def test_the_title_that_a_renamed_folder_had_is_free_for_another(self):
        node, second = self.node(), {"a.txt": b"second"}
        self.share(node, {"a.txt": b"first"}, name="Today")
        node.cli("pins", "--rename", "Today", "--title", "Monday")
        self.share(node, second, name="Today")
        self.assertGives(node, "Today", second)
        self.assertGives(node, "Monday", {"a.txt": b"first"})

    def test_a_file_is_purged_by_the_address_that_a_browser_shows(self):
        ann, bob = self.room(2)
        self.share(ann, {"sheet.pdf": b"sheet", "answers.pdf": b"answers"})
        link = shelved(bob, "week1") + "answers.pdf"
        bob.cli("purge", link)
        wait_for_pin(ann, "week1", objects=1)
        wait_until(lambda: browse(bob, link).status == 404, "the answers to go")
        self.assertZip(bob, shelved(bob, "week1") + "?zip", {"sheet.pdf": b"sheet"})


class Refusals(Sharing):
    def assertNothingPublished(self, node):
        self.assertEqual(pins(node), {})
        wait_until(lambda: not markers(node), "its files to be let go")

    def test_wrong_use_is_explained(self):
        node, folder = self.node(), self.folder()
        self.assertFails(node, "share", saying="(?i)folder", status=2)
        self.assertFails(node, "share", folder / "nowhere", saying="nowhere")
        self.assertFails(node, "share", folder, saying="(?i)empty|no files")
        write_files(folder, {"a": b"a"})
        self.assertFails(node, "share", folder, folder, saying="--help", status=2)
        self.assertFails(node, "share", folder, "--title", "x" * 201, saying="200", status=2)
        self.assertNothingPublished(node)
        node.stop()
        self.assertFails(node, "share", folder, saying="p2pcache run")

    def test_a_folder_that_does_not_fit_harms_no_other(self):
        node, small = self.node(CacheSize="2M", MaxObjects=100), {"a": Seeded(MIB)}
        self.share(node, small, name="small")
        before = pins(node)
        for files, limit in (WEEK, "CacheSize"), ({str(n): b"%d" % n for n in range(200)},
                                                  "MaxObjects"):
            for name in "large", "small":
                self.assertFails(node, "share", write_files(self.folder() / name, files),
                                 saying=limit)
                self.assertEqual(pins(node), before)
        self.assertGives(node, "small", small)

    @harness.only_on(*harness.LINUX)
    def test_a_full_disk(self):
        disk = self.own(faults.Disk(self.folder(), "2M"))
        node = self.node(CacheFilePath=disk.path / "cache", CacheSize="100M", MinFreeDisk=0)
        self.assertFails(node, "share", write_files(self.folder() / "week1", WEEK),
                         saying="(?i)disk|space")
        self.assertEqual(pins(node), {})

    @harness.only_on(*harness.LINUX)
    def test_links_never_lead_out_and_what_is_no_file_is_left_out_and_named(self):
        node = self.node()
        outside = write_files(self.folder(), {"marks.txt": b"secret", "week1-staff/a": b"secret"})
        folder = write_files(outside / "week1", {"a.txt": b"a", "sub/b.txt": b"b"})
        leading_out = {"absolute": outside / "marks.txt", "sub/relative": "../../marks.txt",
                       "up": "..", "neighbour": "../week1-staff", "chain": "absolute"}
        for name, target in {**leading_out, "sub/loop": "..", "dangling": "lost"}.items():
            (folder / name).symlink_to(target)
        os.mkfifo(folder / "pipe")
        done = node.cli("share", folder)
        root = shelved(node, "week1")
        self.assertZip(node, root + "?zip", {"a.txt": b"a", "sub/b.txt": b"b"})
        for name in *leading_out, "pipe":
            self.assertEqual(browse(node, root + name).status, 404)
            self.assertIn(name, done.stdout + done.stderr)

    @harness.only_on(*harness.LINUX)
    def test_the_folder_itself_may_be_a_link(self):
        node, link = self.node(), self.folder() / "week1"
        link.symlink_to(write_files(self.folder(), {"a.txt": b"a"}))
        node.cli("share", link, "--title", "Week 1")
        self.assertGives(node, "Week 1", {"a.txt": b"a"})

    @harness.only_on(*harness.NATIVE)
    def test_ctrl_c_publishes_nothing(self):
        node, folder = self.node(CacheSize="3G", MinFreeDisk=0), self.folder()
        with open(folder / "film", "wb") as film:
            film.truncate(2000 * MIB)
        command = self.own(Command(node, "share", folder))
        command.wait_for("%")
        command.process.send_signal(signal.SIGINT)
        self.assertNotEqual(command.wait(), 0)
        self.share(node, {"a": b"a"})
        self.assertEqual([row["title"] for row in pins(node).values()], ["week1"])


class Rights(Sharing):
    BUILDS = harness.NATIVE

    def setUp(self):
        if os.geteuid() != 0:
            raise unittest.SkipTest("needs root, to act as two users")
        self.place = self.folder()
        self.place.chmod(0o755)
        self.program = copy_program(self.place / "bin")
        self.week = write_files(self.place / "week1", {"a.txt": b"a", "staff/marks.txt": b"marks"})

    def test_what_only_the_node_could_read_is_an_error_and_nothing_is_published(self):
        node = self.node(program=self.program)
        token(node)
        for path in node.folder, node.cache, *node.cache.glob("p2pcache.token-*"):
            path.chmod(0o755)  # so that the other user may control this node
        for path in self.week / "staff" / "marks.txt", self.week / "staff":
            path.chmod(0o700)
            done = node.cli("share", self.week, check=False, **NOBODY)
            self.assertEqual(done.returncode, 1)
            self.assertRegex(done.stdout + done.stderr, f"(?i){path.name}.*permission")
            self.assertEqual(pins(node), {})
            path.chmod(0o755)
        node.cli("share", self.week, **NOBODY)
        wait_for_pin(node, "week1", objects=2)

    def test_what_only_the_caller_can_read_is_shared(self):
        node = self.node(program=self.program, start=False)
        for path in node.folder, node.home, node.config:
            os.chown(path, NOBODY["user"], NOBODY["group"])
        self.week.chmod(0o700)
        node.start(**NOBODY).cli("share", self.week)
        self.assertGives(node, "week1", {"staff/marks.txt": b"marks"})
