"""Any user pastes an https:// link on the shelf, and the file comes through the room, once."""

import re
from urllib.parse import unquote, urlencode, urljoin, urlsplit

import harness
from harness import together
from harness.lessons import LessonTestCase, markers, pins, publish, visit
from harness.line import KIB, MIB, byte_range
from harness.tls import authority, mapped
from harness.watching import Page


def paste(node, url, headers=None):
    """The answer to the shelf's form."""
    fields = {"Content-Type": "application/x-www-form-urlencoded", "Origin": node.url(),
              "Sec-Fetch-Site": "same-origin", **(headers or {})}
    return node.request("POST", "/paste", fields, urlencode({"url": url}))


class Paste(LessonTestCase):
    @classmethod
    def setUpClass(cls):
        cls.lab = harness.Lab()
        cls.addClassCleanup(cls.lab.close)
        cls.nodes = cls.lab.room(3, CAFile=authority().file)
        cls.ann, cls.bob, cls.cat = cls.nodes

    def own(self, thing):
        """An origin keeps its port until the class ends, since the room remembers its URLs."""
        return self.lab.own(thing)

    def setUp(self):
        self.web, self.cdn = self.tls_origins()

    def link(self, node, url):
        """The path to which the box sends the browser."""
        answer = paste(node, url)
        self.assertEqual(answer.status, 303, answer.text)
        target = urljoin(node.url("/paste"), answer.headers["Location"])
        self.assertTrue(target.startswith(node.url("/")), target)
        return target.removeprefix(node.url())

    def download(self, node, url, headers=None):
        link = self.link(node, url)
        answer = node.get(link, {"Sec-Fetch-Site": "same-origin", **(headers or {})})
        answer.link = link
        return answer

    def assertSavedAs(self, answer, name):
        """A browser takes the name from the head, or else from the address."""
        disposition = answer.headers["Content-Disposition"]
        self.assertRegex(disposition, "^attachment")
        named = re.search(r"""filename\*?=(?:UTF-8'')?"?([^";]+)""", disposition)
        self.assertEqual(unquote(named[1] if named else urlsplit(answer.link).path.split("/")[-1]),
                         name)

    def test_the_shelf_has_the_box_and_says_what_pasting_means(self):
        page = Page(self.ann.get("/shelf").text)
        self.assertIn(("/paste", "post"), [(fields.get("action"), fields.get("method", "").lower())
                                           for _, fields in page.elements])
        self.assertIn("url", [fields.get("name") for _, fields in page.elements])
        self.assertIn("trust", page.text)

    def test_all_who_paste_a_link_share_one_download_and_nothing_is_pinned(self):
        file = self.web.add("/get/setup.exe", size=3 * MIB)
        for answer in together(lambda node: self.download(node, file.url), self.nodes):
            self.assertServed(answer, file)
            self.assertSavedAs(answer, "setup.exe")
        self.assertEqual(file.bytes_sent, 3 * MIB)
        span = range(MIB, 3 * MIB)
        self.assertServed(self.download(self.bob, file.url, byte_range(span)), file, span=span)
        for node in self.nodes:
            self.assertEqual((pins(node), markers(node)), ({}, set()))
            self.assertNotIn("setup.exe", node.get("/shelf").text)

    def test_a_link_that_redirects_to_a_signed_address_is_shared_under_the_real_name(self):
        file = self.cdn.add("/files/editor-2.1.msi", size=300 * KIB)
        self.web.route("/latest", lambda request: request.reply(
            302, {"Location": f"{file.url}?signature={len(self.web.requests)}"}))
        for node in self.nodes:
            answer = self.download(node, self.web.url("/latest"))
            self.assertServed(answer, file)
            self.assertSavedAs(answer, "editor-2.1.msi")
        self.assertEqual(file.bytes_sent, 300 * KIB)

    def test_the_name_is_the_sites_or_the_last_part_of_the_path(self):
        named = {"Content-Disposition": 'attachment; filename="real.zip"'}
        for path, headers, name in (("/download?id=7&os=xp", named, "real.zip"),
                                    ("/my%20caf%C3%A9.zip?from=a/b", None, "my café.zip")):
            file = self.web.add(path, size=70_000, headers=headers)
            for node in self.ann, self.bob:
                answer = self.download(node, f" {file.url}#top ")
                self.assertServed(answer, file)
                self.assertSavedAs(answer, name)

    def test_a_page_is_saved_and_never_runs(self):
        page = publish(self.web, "/a%22%0D%0AX-Odd:%201.html", "<script>1</script>",
                       {"Content-Disposition": "inline", "Set-Cookie": "a=1"})
        answer = self.download(self.ann, page.url)
        self.assertServed(answer, page)
        self.assertRegex(answer.headers["Content-Disposition"], "^attachment")
        self.assertNotIn("inline", answer.headers["Content-Disposition"])
        for name in "X-Odd", "Set-Cookie":
            self.assertNotIn(name, answer.headers)

    def test_the_word_is_for_one_file_on_one_machine(self):
        file, other = (self.web.add(f"/{name}.exe", size=70_000) for name in ("one", "two"))
        link = self.link(self.ann, file.url)
        for node in self.ann, self.bob:
            self.download(node, other.url if node is self.bob else file.url)
        for node, path in ((self.bob, link), (self.bob, mapped(file.url)),
                           (self.ann, link.replace("one.exe", "two.exe")),
                           (self.ann, mapped(other.url))):
            self.assertNotEqual(node.get(path).source, "peer", path)
        self.assertEqual(visit(self.ann, file.url).status, 404)

    def test_no_other_sites_page_can_use_it(self):
        file = self.web.add("/marks.xls")
        lesson = f"http://site.example.localhost:{self.ann.http_address[1]}"
        strangers = [{"Origin": origin, "Sec-Fetch-Site": None}
                     for origin in ("https://site.example", lesson, "null")]
        strangers += [{"Origin": None, "Sec-Fetch-Site": "cross-site"},
                      {"Origin": None, "Sec-Fetch-Site": None, "Referer": f"{lesson}/"}]
        for headers in strangers:
            self.assertEqual(paste(self.ann, file.url, headers).status, 403, headers)
        self.assertGreaterEqual(self.ann.get(f"/paste?url={file.url}").status, 400)
        bobs_link = self.link(self.bob, file.url)  # so a page cannot work out the address
        self.assertGreaterEqual(self.ann.get(bobs_link).status, 400)
        self.assertEqual(file.requests, [])
        self.assertEqual(self.download(self.ann, file.url).headers["Cross-Origin-Resource-Policy"],
                         "same-origin")

    def test_what_is_no_https_link_is_refused_in_words(self):
        for url in ("", "setup.exe", "<xmp x=1>", "javascript:alert(1)", "file:///setup.exe",
                    "https://", self.web.url("/" + "a" * 20_000)):
            answer = paste(self.ann, url)
            self.assertIn(answer.status, (400, 413, 414), url[:50])
            if "html" in answer.headers["Content-Type"]:
                self.assertNotIn("<xmp", answer.text)
        self.assertEqual(self.web.requests, [])
        answer = self.download(self.ann, self.web.url("/a\r\nX-Odd: 1"))
        for message in answer, *self.web.requests:
            self.assertNotIn("X-Odd", message.headers)

    def test_an_error_is_shown_and_not_saved_as_the_file(self):
        answer = self.download(self.ann, self.web.url("/lost.exe"))
        self.assertEqual(answer.status, 404)
        file = self.cdn.add("/setup.exe")
        self.cdn.context = authority().context(self_signed=True)
        answer = self.download(self.ann, file.url)
        self.assertEqual((answer.status, file.requests), (502, []))
        self.assertIn("certificate", answer.text)


class OnTheShelf(LessonTestCase):
    def test_its_link_needs_no_line(self):
        web, _ = self.tls_origins()
        file = web.add("/get/editor.exe", size=70_000)
        node = self.node(CAFile=authority().file)
        node.cli("fetch", "--pin", file.url)
        web.outage = 503
        answer = paste(node, file.url)
        self.assertEqual(answer.status, 303)
        self.assertRegex(answer.headers["Location"], r"\.localhost:\d+/get/editor\.exe$")
        self.assertServed(visit(node, file.url), file)
