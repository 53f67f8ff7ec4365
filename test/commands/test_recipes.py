"""The README's recipes work as they are printed, in a room of four.

Only their example server and stick are swapped for local ones. test/install has the stick's steps.
"""

import io
import re
import shutil
import urllib.parse
import zipfile

import harness
from harness import repositories, wait_until
from harness.lessons import publish
from harness.tls import TlsOrigin, authority
from harness.tools import Npm, Pip, Tool
from harness.watching import Page, page_text, wait_for_page

BUILDS = harness.NATIVE

README = (harness.ROOT / "README").read_text()


def section(heading):
    return re.search(rf"(?ms)^{heading}\n(.*?)\n\n\n", README)[1]


def recipe(heading):
    """Each block of commands under a heading."""
    return re.findall(r"(?m)(?<=\n\n)(?:    [a-z].*(?:\n|\Z))+", "\n" + section(heading))


class Terminal(Tool):
    def programs(self):
        return []


class Recipes(harness.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.lab = harness.Lab()
        cls.addClassCleanup(cls.lab.close)
        cls.net = cls.lab.lan()
        cls.server = cls.net.host()
        cls.teacher, *cls.pupils = cls.nodes = cls.lab.room(
            [cls.net.host() for _ in range(4)], CAFile=authority().file)

    def setUp(self):
        self.web, self.stick = self.lab.own(TlsOrigin(self.server)), self.folder()
        self.desk = Terminal(self.folder(), self.teacher)

    def type(self, commands, account=None):
        """What they print."""
        for example, ours in ("https://server/", self.web.url()), ("/media/stick", self.stick):
            commands = commands.replace(example, str(ours))
        return (account or self.desk).shell(commands).stdout

    def browse(self, node, url):
        parts = urllib.parse.urlsplit(url)
        return node.get(url.partition(parts.netloc)[2], {"Host": parts.netloc})

    def shelf(self, node):
        address = re.search(r"http://\S+/shelf", section("SETTING UP A LAB"))[0]
        return self.browse(node, address).text

    def link(self, node, title):
        """Where the title on a machine's shelf leads."""
        pattern = rf'<a href="([^"]+)"[^>]*>{title}</a>'
        href = wait_until(lambda: re.search(pattern, self.shelf(node)), f"{title} on the shelf")[1]
        return urllib.parse.urljoin(node.url("/shelf"), href)

    def worksheet(self, text):
        self.desk.write("project/worksheets/sheet 1.txt", text)

    def test_setting_up_a_lab(self):
        address = re.search(r"http://\S+", self.type(recipe("SETTING UP A LAB")[-1]))[0]
        text = Page(self.browse(self.teacher, address).text).text
        self.assertIn("4 machines on", text)
        self.assertIn("Web address", text)

    def test_handing_out_a_folder(self):
        share, remove = recipe("HANDING OUT A FOLDER")
        for text in b"first draft", b"second draft":
            self.worksheet(text.decode())
            self.type(share)
            for pupil in self.pupils:
                folder = self.link(pupil, "Week 1")
                wait_until(lambda: self.browse(pupil, folder + "sheet%201.txt").body == text, text)
        self.assertIn("Download all", self.browse(pupil, folder).text)
        with zipfile.ZipFile(io.BytesIO(self.browse(pupil, folder + "?zip").body)) as archive:
            self.assertEqual([archive.read(name) for name in archive.namelist()], [text])
        self.type(remove)
        wait_until(lambda: "Week 1" not in self.shelf(pupil), "it to leave the shelf")

    def test_a_big_download(self):
        pasted, prepared = (publish(self.web, name, size=500_000)
                            for name in ("/other.exe", "/setup.exe"))
        for pupil in self.pupils:
            self.assertIn("A big download", self.shelf(pupil))
            answer = pupil.request("POST", "/paste", body=f"url={pasted.url}")
            url = urllib.parse.urljoin(pupil.url("/"), answer.headers["Location"])
            self.assertServed(self.browse(pupil, url), pasted)
        self.assertEqual(pasted.bytes_sent, 500_000)
        self.type(*recipe("A BIG DOWNLOAD"))
        self.web.stop()
        for pupil in self.pupils:
            self.assertServed(self.browse(pupil, self.link(pupil, "Installer")), prepared)

    def test_a_lesson_from_the_web(self):
        fetch, check, refresh = recipe("A LESSON FROM THE WEB")
        publish(self.web, "/lesson/", "<a href=one.html>on</a>")
        publish(self.web, "/lesson/one.html", "<a href=two.html>on</a>")
        last = publish(self.web, "/lesson/two.html", "a half")
        self.type(fetch)
        self.assertRegex(self.type(check), r"Fractions +3 .* yes ")
        self.assertIn('value="Walk through"', self.browse(
            self.teacher, re.search(r"http://\S+", self.type("p2pcache open"))[0]).text)
        last.change("a third")
        self.type(refresh)
        self.web.stop()
        for pupil in self.pupils:
            page = self.link(pupil, "Fractions") + "two.html"
            wait_until(lambda: self.browse(pupil, page).text == "a third", "the new version")

    def assertInstallsWithoutTheLine(self, commands, pupil, *names):
        asked = len(self.web.requests)
        self.type(commands, pupil)
        self.assertEqual(pupil.payloads(), {repositories.payload(name, 20_000) for name in names})
        self.assertEqual(self.web.requests[asked:], [])

    def test_a_python_course(self):
        record, install = recipe("A PYTHON COURSE")
        index = repositories.PyPI(self.web)
        index.publish("turtles")
        teacher, pupil = (Pip(self.folder(), node, index)
                          for node in (self.teacher, self.pupils[-1]))
        for account in teacher, pupil:
            account.write("project/requirements.txt", "turtles\n")
        pupil.env["PIP_TARGET"] = "site"
        self.type(record, teacher)
        wait_until(lambda: "Python" in self.shelf(pupil.node), "the course")
        self.assertInstallsWithoutTheLine(install, pupil, "turtles")

    def test_a_web_course(self):
        record, install, add = recipe("A WEB COURSE")
        registry = repositories.Npm(self.web)
        for name in "widgets", "left-pad":
            registry.publish(name)
        teacher, pupil = (Npm(self.folder(), node, registry)
                          for node in (self.teacher, self.pupils[-1]))
        teacher.install("widgets", direct=True)
        self.type(record + add, teacher)
        for name in "package.json", "package-lock.json":
            shutil.copy(teacher.project / name, pupil.project)
        wait_until(lambda: "Web" in self.shelf(pupil.node), "the course")
        self.assertInstallsWithoutTheLine(install, pupil, "widgets", "left-pad")

    def test_a_day_without_the_line(self):
        export, load, offline, online = recipe("A DAY WITHOUT THE LINE")
        home = Terminal(self.folder(), self.node(self.lan().host()))
        home.write("project/poems/one.txt", "a poem")
        self.type("p2pcache share poems", home)
        self.type(export, home)
        self.type(load)
        self.addCleanup(self.type, online)
        file = self.origin(self.server).add("/news", cache_control="no-store")
        for commands, status in (offline, 504), (online, 200):
            self.assertIn("4 of 4", self.type(commands))
            for pupil in self.pupils:
                wait_until(lambda: pupil.get(file.url).status == status, f"the answer {status}")
                self.assertServed(self.browse(pupil, self.link(pupil, "poems") + "one.txt"),
                                  b"a poem")

    def test_something_is_wrong(self):
        doctor, = recipe("SOMETHING IS WRONG")
        self.assertIn("Nothing to fix", self.type(doctor))
        gone = self.node(self.net.host(), Name="old-desk")
        wait_for_page(self.teacher, "5 machines on")
        gone.stop()
        wait_for_page(self.teacher, "4 of 5 machines on")
        self.assertIn("old-desk", self.desk.shell(doctor, check=False).stdout)
        forget = re.search(r"`(p2pcache peers --forget) NAME`", section("SOMETHING IS WRONG"))[1]
        self.type(f"{forget} old-desk")
        self.assertNotIn("old-desk", page_text(self.teacher))
