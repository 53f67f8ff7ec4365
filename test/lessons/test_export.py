"""`export` and `import` carry lessons on a stick, between labs, past whatever befalls the stick."""

import re
import shutil

import harness
from harness import faults
from harness.lessons import (Course, LessonTestCase, address, edition, pins, publish, visit,
                             wait_for_pin)
from harness.line import KIB, MIB
from harness.tls import authority
from harness.watching import Command

SCHOOL = "the passphrase of the school"
FAT_NAME = r"(?i)(?!(con|prn|aux|nul|com\d|lpt\d)(\.|$))[a-z0-9_.-]{0,99}[a-z0-9]"


def files_of(folder):
    """From the smallest to the largest."""
    return sorted((path for path in folder.rglob("*") if path.is_file()),
                  key=lambda path: path.stat().st_size)


def stamps(paths):
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in paths}


class Stick(LessonTestCase):
    def setUp(self):
        self.web, self.stick = self.origin(), self.folder() / "my lessons"
        self.home = self.node(CAFile=authority().file)
        self.course = Course(self.web, film_size=3 * MIB)
        self.course.pin(self.home, "Volcanoes")

    def school(self, **settings):
        return self.node(Key=SCHOOL, **settings)

    def assertArrived(self, node, course, title="Volcanoes"):
        wait_for_pin(node, course.url, title=title, objects=len(course.files), bytes=course.bytes,
                     complete=True)
        self.assertHeld(node, course.files)


class Carrying(Stick):
    def test_lessons_loaded_at_home_are_taught_in_a_room_with_another_key_and_no_line(self):
        site, cdn = self.tls_origins()
        picture = publish(cdn, "/map.png")
        secure = Course(site, more=f"<img src={picture.url}>")
        secure.pin(self.home, "Rivers <é>")
        self.home.get(self.web.add("/diary").url)
        self.assertRegex(self.home.cli("export", self.stick).stdout, r"3\.\d MB")
        for web in self.web, site, cdn:
            web.stop()
        ann, bob = self.room(2, Key=SCHOOL, EncryptCache=True)
        self.assertRegex(ann.cli("import", self.stick).stdout, r"3\.\d MB")
        for url, row in pins(self.home).items():
            kept = {name: row[name] for name in ("title", "objects", "bytes", "complete", "date")}
            wait_for_pin(bob, url, machines=2, **kept)
        ann.stop()
        self.assertArrived(bob, self.course)
        self.assertHeld(bob, [*secure.files[1:], picture])
        self.assertIn(address(bob, picture.url), visit(bob, secure.url).text)
        self.assertEqual(visit(bob, self.course.url).headers["Content-Type"], "text/html")
        for file in files_of(self.stick):
            self.assertNotRegex(file.read_bytes(), f"/diary|{self.home.settings['Key']}".encode())

    def test_any_address_gets_a_name_that_fat32_takes(self):
        paths = "/a", "/A", "/con", "/a.", "/a?b=*:|", "/..%2F..%2Fup", "/%C3%A9", "/" + "x" * 900
        files = [self.web.add(path) for path in paths] + [self.web.add("/empty", "")]
        self.home.cli("fetch", "--pin", *(file.url for file in files))
        self.home.cli("export", self.stick)
        names = [path.relative_to(self.stick) for path in self.stick.rglob("*")]
        for name in names:
            self.assertTrue(re.fullmatch(FAT_NAME, name.name), name)
        self.assertEqual(len({str(name).lower() for name in names}), len(names))
        school = self.school()
        school.cli("import", self.stick)
        self.assertHeld(school, files)

    def test_only_the_named_sets_go_and_a_later_export_adds_to_them(self):
        second, school = Course(self.web, "second"), self.school()
        second.pin(self.home, "Rivers")
        self.home.cli("export", self.stick, second.url)
        school.cli("import", self.stick)
        self.assertEqual(list(pins(school)), [second.url])
        self.home.cli("export", self.stick, self.course.url)
        other = self.school()
        other.cli("import", self.stick)
        self.assertArrived(other, self.course)
        self.assertArrived(other, second, "Rivers")

    def test_a_machine_without_a_copy_exports_what_the_room_has(self):
        bob = self.node(Peers=[self.home.address])
        wait_for_pin(bob, self.course.url, machines=2)
        cat = self.node(Peers=[self.home.address])
        wait_for_pin(cat, self.course.url, machines=2)
        self.web.stop()
        cat.cli("export", self.stick)
        school = self.school()
        school.cli("import", self.stick)
        self.assertArrived(school, self.course)

    def test_a_refreshed_lesson_replaces_the_old_one_and_only_changes_are_written(self):
        school = self.school()
        self.home.cli("export", self.stick)
        school.cli("import", self.stick)
        film = stamps(files_of(self.stick)[-1:])
        self.course.picture.change()
        self.home.cli("pins", "--refresh", self.course.url)
        self.home.cli("export", self.stick)
        self.assertEqual(stamps(film), film)
        school.cli("import", self.stick)
        self.assertArrived(school, self.course)

    def test_a_lesson_that_was_removed_can_be_imported_again(self):
        self.home.cli("export", self.stick)
        self.home.cli("pins", "--remove", self.course.url)
        self.assertGone(self.home, self.course.files)
        self.home.cli("import", self.stick)
        self.assertArrived(self.home, self.course)

    @harness.only_on(*harness.LINUX)
    def test_a_terminal_shows_progress(self):
        for node, verb in (self.home, "export"), (self.school(), "import"):
            command = self.own(Command(node, verb, self.stick))
            self.assertEqual(command.wait(), 0, command.output)
            self.assertRegex(command.output, r"\r\[[# ]+\] +\d+%")

    def test_wrong_use_is_explained(self):
        for verb in "export", "import":
            self.assertFails(self.home, verb, saying="(?i)folder", status=2)
        self.assertFails(self.home, "export", self.stick, self.web.url("/other"), saying="/other")
        self.assertFails(self.school(), "export", self.stick, saying="(?i)pinned")
        self.assertFails(self.home, "export", self.home.config, saying="p2pcache.conf")
        self.assertFails(self.home, "export", self.stick / "a" / "b", saying="plugged in")
        self.assertFails(self.home, "import", self.folder() / "nowhere", saying="nowhere")
        self.assertFails(self.home, "import", self.folder(), saying="export")


class Mishaps(Stick):
    def import_spoiled(self, spoil):
        """The film's file is spoiled."""
        self.home.cli("export", self.stick)
        self.web.stop()
        film, school = files_of(self.stick)[-1], self.school()
        spoil(film)
        self.assertFails(school, "import", self.stick,
                         saying=f"{self.course.film.url}|{film.name}")
        self.assertEqual(pins(school), {})
        self.assertGone(school, self.course.files)

        others = stamps(files_of(self.stick)[:1])
        self.home.cli("export", self.stick)
        self.assertEqual(stamps(others), others)
        school.cli("import", self.stick)
        self.assertArrived(school, self.course)

    def test_a_damaged_file_is_named_nothing_is_published_and_a_second_try_mends_it(self):
        self.import_spoiled(lambda film: faults.flip(film, 2 * MIB + 5))

    def test_a_file_that_is_cut_short(self):
        self.import_spoiled(lambda film: film.write_bytes(film.read_bytes()[:MIB]))

    def test_a_file_that_is_missing(self):
        self.import_spoiled(lambda film: film.unlink())

    @harness.only_on(*harness.NATIVE, "asan")
    def test_no_damaged_byte_of_any_file_goes_unnoticed(self):
        self.home.cli("export", self.stick)
        self.web.stop()
        school = self.school()
        for file in files_of(self.stick):
            size = file.stat().st_size
            for offset in 0, min(9, size - 1), min(40, size - 1), size // 2, size - 1:
                faults.flip(file, offset)
                done = school.cli("import", self.stick, check=False)
                self.assertEqual(done.returncode, 1, (file.name, size, offset, done.stdout))
                self.assertEqual(pins(school), {})
                faults.flip(file, offset)
                school.cli("purge", "--all")
        school.cli("import", self.stick)
        self.assertArrived(school, self.course)

    def test_a_damaged_stick_does_not_harm_a_lesson_that_the_room_has(self):
        self.home.cli("export", self.stick)
        faults.flip(files_of(self.stick)[-1], MIB)
        self.web.stop()
        self.home.cli("import", self.stick, check=False)
        self.assertArrived(self.home, self.course)

    def test_the_second_try_does_not_need_what_the_first_brought(self):
        self.home.cli("export", self.stick)
        school, spare = self.school(), shutil.copytree(self.stick, self.folder() / "spare")
        files_of(spare)[-1].unlink()
        self.assertFails(school, "import", spare, saying=".")
        kept = stamps(faults.segments(school))
        school.cli("import", self.stick)
        self.assertEqual(stamps(kept), kept)
        self.assertArrived(school, self.course)

    def test_a_lesson_that_does_not_fit_evicts_no_other(self):
        school, small = self.school(CacheSize="2M"), Course(self.web, "small")
        small.pin(school, "Rivers")
        self.home.cli("export", self.stick)
        self.assertFails(school, "import", self.stick, saying="CacheSize")
        self.assertArrived(school, small, "Rivers")

    @harness.only_on(*harness.LINUX)
    def test_a_full_stick_keeps_what_was_whole_and_the_next_try_goes_on(self):
        sheets = [self.web.add(f"/sheet{number}", size=400 * KIB) for number in range(5)]
        self.home.cli("fetch", "--pin", *(sheet.url for sheet in sheets))
        self.web.stop()
        disk, school = self.own(faults.Disk(self.folder(), "1M")), self.school()
        export = "export", disk.path / "lessons", sheets[0].url
        self.assertFails(self.home, *export, saying="(?i)full|no space")
        whole = stamps(path for path in files_of(disk.path) if path.stat().st_size >= 400 * KIB)
        self.assertEqual(len(whole), 2)
        self.assertFails(school, "import", export[1], saying=".")
        self.assertEqual(pins(school), {})

        disk.remount("size=8M")
        self.home.cli(*export)
        self.assertEqual(stamps(whole), whole)
        disk.remount("ro")
        self.assertFails(self.home, "export", export[1], saying="(?i)read-only")
        school.cli("import", export[1])
        self.assertHeld(school, sheets)


class Versions(Stick):
    """The school has the first version, and the teacher has loaded the next at home."""

    def setUp(self):
        super().setUp()
        self.first, self.there = edition(self.course.files), self.school()
        self.home.cli("export", self.stick)
        self.there.cli("import", self.stick)
        self.old_stick = shutil.copytree(self.stick, self.folder() / "old")
        self.course.film.change()
        self.course.picture.change()
        self.home.cli("pins", "--refresh", self.course.url)
        self.web.stop()

    def test_a_stick_that_lacks_part_of_the_next_version_changes_nothing(self):
        old = files_of(self.stick)
        self.home.cli("export", self.stick)
        added = set(files_of(self.stick)) - set(old)
        self.assertGreaterEqual(len(added), 2)
        for file in added:
            school, aside = self.school(), self.folder() / "aside"
            school.cli("import", self.old_stick)
            before = pins(school)
            file.rename(aside)
            for flags in [], ["--replace"]:
                self.assertFails(school, "import", *flags, self.stick, saying=r"\w")
            self.assertEqual(pins(school), before)
            self.assertOpens(school, self.first)
            aside.rename(file)

    @harness.only_on(*harness.LINUX)
    def test_an_unfinished_export_is_an_error_and_the_old_version_is_still_on_the_stick(self):
        stick = self.own(faults.Disk(self.folder(), "4M")).path / "lessons"
        shutil.copytree(self.stick, stick)
        self.assertFails(self.home, "export", stick, saying="(?i)full|no space")
        self.assertFails(self.there, "import", stick, saying="did not finish.*delete this file")
        self.assertOpens(self.there, self.first)
        next(stick.glob("*.new")).unlink()
        school = self.school()
        school.cli("import", stick)
        self.assertOpens(school, self.first)

    def test_an_older_stick_is_refused_without_replace(self):
        self.home.cli("export", self.stick)
        self.there.cli("import", self.stick)
        self.assertFails(self.there, "import", self.old_stick, saying="(?s)older.*--replace")
        self.assertArrived(self.there, self.course)
        self.there.cli("import", "--replace", self.old_stick)
        self.assertOpens(self.there, self.first)

    def test_the_stick_does_not_grow_with_each_version(self):
        self.home.cli("export", self.stick)
        self.assertLess(sum(path.stat().st_size for path in files_of(self.stick)), 4 * MIB)


class Large(LessonTestCase):
    BUILDS = harness.NATIVE

    def test_a_film_of_more_than_half_a_gibibyte_is_split(self):
        film = self.origin().add("/film", size=512 * MIB + 70_000)
        node, stick = self.node(CacheSize="2G", MinFreeDisk=0), self.folder()
        node.cli("fetch", "--pin", film.url)
        node.cli("export", stick)
        self.assertLessEqual(files_of(stick)[-1].stat().st_size, 512 * MIB + 60_000)
        node.cli("purge", "--all")
        node.cli("import", stick)
        self.assertHeld(node, [film])
        self.assertLess(node.memory_kb[1], 20_000)
