"""What goes into a lesson, in which order, and what the teacher is told of the rest."""

import re
import urllib.parse

from harness.lessons import publish, visit
from harness.line import KIB, MIB
from harness.teacher import TeacherTestCase


class TwoLessonsOfOneSite(TeacherTestCase):
    def test_a_script_gets_the_modules_of_the_lesson_that_it_came_from(self):
        pages = {}
        for week in "one", "two":
            pages[week] = self.page("<script type=module src=/main.js></script>", f"/{week}/")
            script = publish(self.web, "/main.js", "import './part.js'")
            part = publish(self.web, "/part.js", f"week = '{week}'", etag=f'"{week}"')
            self.pin(path=f"/{week}/")
        for week, page in pages.items():
            visit(self.ann, page.url)
            visit(self.ann, script.url, {"Referer": self.local(page.url)})
            self.assertIn(week, visit(self.ann, part.url, {"Referer": self.local(script.url)}).text)


class Refusals(TeacherTestCase):
    def test_a_refresh_that_meets_a_notice_or_a_file_that_has_shrunk(self):
        self.page("<title>Sums</title><img src=a.png>")
        picture = publish(self.web, "/a.png", size=20 * KIB)
        self.pin()
        self.page("<title>Just a moment...</title><img src=a.png>", etag='"2"')
        self.assertFails(self.ann, "pins", "--refresh", self.url, saying="looks like a notice")

        self.page("<title>More sums</title><img src=a.png>", etag='"3"')
        publish(self.web, "/a.png", b"", etag='"3"')
        self.assertFails(self.ann, "pins", "--refresh", self.url, saying="has shrunk")
        self.assertHeld(self.ann, [picture])

    def test_a_first_load_that_is_sent_to_a_login(self):
        self.web.add("/", "", status=302, headers={"Location": "/login"})
        self.page("<input type=password>", "/login", headers={"Content-Type": "text/html"})
        self.assertRegex(self.pin(check=False), "(?s)asks for a password.*Nothing is pinned")

    def test_another_title_that_starts_with_the_same_address(self):
        first, second, third = (publish(self.web, f"/{name}.pdf") for name in "abc")
        self.addCleanup(self.ann.cli, "pins", "--remove", first.url)
        self.ann.cli("fetch", "--title", "Monday", first.url, second.url)
        self.assertFails(self.ann, "fetch", "--title", "Tuesday", first.url, third.url,
                         saying=f"would lose {second.url}")
        self.assertHeld(self.ann, [first, second])


class Queries(TeacherTestCase):
    def test_the_exact_address_wins_over_the_bare_one(self):
        self.page('<a href=list.html></a><a href="list.html?page=2"></a><img src="a.png?v=1">')
        first, second = self.page("one", "/list.html"), self.page("two", "/list.html?page=2")
        picture = publish(self.web, "/a.png?v=1")
        self.pin(depth=1)
        self.assertHeld(self.ann, [first, second, picture])
        for query in "?", "?_=123", "?page=22":
            self.assertServed(visit(self.ann, first.url + query), first)

    def test_a_query_on_a_folder_or_on_the_start_page(self):
        start = self.page("<a href=./>all</a>", path="/index.html?unit=3",
                          headers={"Content-Type": "text/html"})
        folder = self.page("all")
        self.pin(depth=1, path="/index.html?unit=3")
        self.assertServed(visit(self.ann, start.url), start)
        self.assertServed(visit(self.ann, folder.url + "?q=a/b.html"), folder)

    def test_a_file_is_found_however_a_browser_escapes_its_name(self):
        self.page("<img src='caf%c3%a9[1]~.png'>")
        picture = self.web.add("*")
        self.pin()
        for name in "caf%c3%a9[1]~.png", "caf%C3%A9%5B1%5D%7E.png":
            self.assertServed(visit(self.ann, self.web.url(f"/{name}")), picture)


class Parts(TeacherTestCase):
    def test_frames_refresh_targets_and_modules_cost_no_depth_and_their_links_do(self):
        self.page("<iframe src=1.html></iframe><a href=link.html></a>")
        self.page("<frameset><frame src=2.html></frameset>", "/1.html")
        self.page("<meta http-equiv=refresh content='3,3.html'><a href=no.html></a>", "/2.html")
        self.page("<script type=module src=4.js></script><iframe src=/></iframe>", "/3.html")
        self.page("import './5.js'", "/4.js")
        self.page("export * from './4.js'", "/5.js")
        self.pin()
        self.assertEqual(self.asked(), ["/1.html", "/2.html", "/3.html", "/4.js", "/5.js"])
        self.assertTrue(self.row["complete"])

    def test_a_picture_whose_name_cannot_be_read_leaves_the_lesson_incomplete(self):
        self.page("<meta charset=shift_jis><img src=地図.png>".encode("shift_jis"))
        self.pin(check=False)
        self.assertIn("character set", self.ann.cli("pins", self.url).stdout)
        self.assertFalse(self.row["complete"])

    def test_a_page_that_is_first_met_far_away_is_still_followed_from_near_by(self):
        self.page("<a href=far.html></a><iframe src=frame.html></iframe>")
        slow = self.page("<iframe src=far.html></iframe>", "/frame.html", rate=100)
        self.page("<a href=next.html></a>", "/far.html")
        last = self.page("last", "/next.html")
        self.pin(depth=1)
        self.assertHeld(self.ann, [slow, last])

    def test_frames_without_end_do_not_make_a_load_without_end(self):
        self.web.route("*", lambda request: request.reply(
            200, {"Content-Type": "text/html"}, "<iframe src=in/></iframe>".ljust(KIB)))
        self.assertRegex(self.pin("--max-bytes", "30K", check=False), "--max-bytes")
        self.assertLess(len(self.web.requests), 60)

    def test_a_linked_document_is_included_whatever_its_host(self):
        names = "a.pdf", "b.PDF?download=1", "c.docx", "d.pptx", "e.odt", "f.zip", "g.mp3", "h.jpg"
        files = [publish(self.cdn, f"/{name}") for name in names]
        away = publish(self.cdn, "/away.html", "Away")
        self.page("".join(f'<a href="{file.url}#page=2"></a>' for file in (*files, away)))
        self.pin(depth=1)
        self.assertHeld(self.ann, files)
        self.assertEqual(away.requests, [])

    def test_a_document_past_the_depth_is_left_out_and_named(self):
        files = publish(self.web, "/sheet.pdf"), publish(self.cdn, "/answers.pdf")
        self.page("".join(f"<a href={file.url}></a>" for file in files))
        self.pin()
        self.assertTrue(self.row["complete"])
        for file in files:
            self.assertEqual(file.requests, [])
            self.assertIn(file.url, self.set_page().text)

    def test_a_document_that_has_moved_to_another_host_is_followed(self):
        sheet = publish(self.cdn, "/files/1?signed=x", headers={"Content-Type": "application/pdf"})
        self.web.add("/sheet.pdf", "", status=302, headers={"Location": sheet.url})
        self.page("<a href=sheet.pdf></a>")
        self.pin(depth=1)
        self.assertHeld(self.ann, [sheet])

    def test_what_a_browser_would_not_load_is_not_asked_for(self):
        self.page("""<!-- <img src=1.png> --><textarea><img src=2.png></textarea><p title=3>
            <title><img src=4.png></title><xmp><img src=5.png></xmp>&lt;img src=6.png&gt;
            <style>/* url(7.png) */ p::after { content: "url(8.png)" }</style><form action=9>
            <link rel=canonical href=10><link rel=preconnect href=11><a ping=12></a>
            <script>let a = 'a b', b = "use strict"</script>
            <img src="data:,15.png"><img src=""><img src=#16><img src=blob:17><img src=yes.png>""")
        self.web.add("*")
        self.pin()
        self.assertEqual(self.asked(), ["/yes.png"])

    def test_a_part_is_found_at_the_end_of_a_long_page_and_across_any_cut_in_it(self):
        names = [f"/{number}.png" for number in range(40)]
        tags = "".join(f"<img alt='{'x' * 4070}' src='{name}'>" for name in names[1:])
        self.page(f"{tags}<img src='data:,{'x' * MIB}'><img src={names[0]}>", framing="chunked")
        self.web.add("*")
        self.pin()
        self.assertEqual(self.asked(), sorted(names))

    def test_broken_text_loses_nothing_that_stands_before_it(self):
        endings = {"html": ["<a href='", "<!--", "<script>'", "<style>url(", "&#x" + "f" * 99,
                            "<" * 70_000, "<a " + "b=c " * 30_000, "\0\xff", "<img srcset=',,(,'>",
                            f"<img src={'../' * 30_000}>", "<img src=//[>", "<img src=//:99999>"],
                   "css": ["url(\\", "'\\", "/*", "@import", "image-set(" * 9000, "\\110000"],
                   "js": ["'\\u{", "`${" * 9000, "/[", "'\\x", "import", '"' + "a" * 70_000]}
        forms = {"html": ("<iframe src=%s></iframe>", "<img src=%s>"),
                 "css": ("<link rel=stylesheet href=%s>", "p { background: url(%s) }"),
                 "js": ("<script src=%s></script>", "show('%s');")}
        tags, pictures = "", []
        for kind, (tag, reference) in forms.items():
            for number, ending in enumerate(endings[kind]):
                pictures.append(publish(self.web, f"/{kind}{number}.png"))
                self.page(reference % f"{kind}{number}.png" + ending, f"/{number}.{kind}")
                tags += tag % f"{number}.{kind}"
        self.page(tags)
        self.pin(check=False)
        self.assertHeld(self.ann, pictures)
        for kind in forms:
            for number, ending in enumerate(endings[kind]):
                text = self.served(self.web.url(f"/{number}.{kind}"))
                self.assertTrue(text.endswith(ending), f"{ending[:20]!r} is now {text[-20:]!r}")


class Guesses(TeacherTestCase):
    def test_a_guess_that_fails_is_no_failure(self):
        self.cdn.stop()
        self.web.add("/closed.png", status=403)
        self.web.add("/broken.json", status=500)
        found = publish(self.web, "/found.png")
        self.page(f"""<script>load('found.png', 'lost.png', 'closed.png', 'broken.json',
                                   '{self.cdn.url("/analytics.js")}')</script>""")
        self.assertNotIn("Could not", self.pin())
        self.assertEqual((self.row["complete"], self.row["objects"]), (True, 2))
        self.assertHeld(self.ann, [found])

    def test_a_site_that_answers_every_guess_with_its_start_page_is_not_followed_for_ever(self):
        self.web.add("*", "<script>load('js/app.js', 'pictures/a.png', 'more/page.html')</script>",
                     headers={"Content-Type": "text/html"})
        self.pin()
        self.assertLess(len(self.web.requests), 40)
        self.assertTrue(self.row["complete"])

    def test_a_guess_obeys_robots_txt(self):
        self.page("User-agent: *\nDisallow: /staff", "/robots.txt")
        self.page("<script>load('staff/marks.json', 'open.json')</script>")
        self.pin()
        self.assertEqual(self.asked(), ["/open.json"])

    def test_a_missing_analytics_script_leaves_the_lesson_complete(self):
        self.cdn.stop()
        self.page(f"<script async src={self.cdn.url('/gtag/js?id=1')}></script>")
        self.pin()
        self.assertTrue(self.row["complete"])

    def test_a_picture_that_the_site_fails_to_give_does_not(self):
        picture = publish(self.web, "/a.png", status=503)
        self.page("<img src=a.png>")
        self.pin(check=False)
        self.assertIs(self.row["complete"], False)
        self.assertRegex(self.ann.cli("pins", self.url).stdout,
                         f"(?s){re.escape(picture.url)}.*503")


class Requests(TeacherTestCase):
    def test_a_part_is_asked_for_with_its_page_as_referer_and_with_no_cookie(self):
        page = self.page("<link rel=stylesheet href=a.css>", "/unit/",
                         headers={"Set-Cookie": "visitor=teacher"})
        style = self.page("p { background: url(a.png) }", "/unit/a.css")
        picture = publish(self.web, "/unit/a.png")
        self.pin(path="/unit/")
        self.assertNotIn("Referer", page.requests[0].headers)
        self.assertEqual(style.requests[0].headers["Referer"], page.url)
        self.assertIn(picture.requests[0].headers["Referer"], (page.url, style.url))
        self.assertFalse([request for request in self.web.requests if "Cookie" in request.headers])

    def test_another_host_learns_the_site_and_not_the_pages_secret_address(self):
        picture = publish(self.cdn, "/a.png")
        self.page(f"<img src={picture.url}>", "/unit/")
        self.pin(path="/unit/?key=secret")
        self.assertEqual(picture.requests[0].headers["Referer"], self.web.url())


class Size(TeacherTestCase):
    def test_a_link_to_a_huge_file_is_skipped_and_named(self):
        huge = publish(self.web, "/disk.iso", size=1100 * MIB, rate=20 * MIB)
        self.page("<a href=disk.iso></a><a href=next.html></a><a href=sheet.pdf></a>"
                  "<link rel=stylesheet href=a.css><img src=a.png>")
        files = [self.page("<img src=b.png>", "/next.html"), self.page("p {}", "/a.css"),
                 *(publish(self.web, path) for path in ("/a.png", "/b.png", "/sheet.pdf"))]
        printed = self.pin(depth=1, check=False)
        self.assertHeld(self.ann, files)
        self.assertLess(huge.bytes_sent, 50 * MIB)
        for text in printed, self.ann.cli("pins", self.url).stdout, self.set_page().text:
            self.assertRegex(text, f"(?s){re.escape(huge.url)}.*(large|limit|max-bytes)")
        self.assertLeadsOut(huge.url)

    def test_pages_and_their_parts_come_before_documents(self):
        documents = [publish(self.web, f"/{name}.pdf", size=45 * KIB) for name in "abcd"]
        self.page("".join(f"<a href={file.url}></a>" for file in documents) + "<a href=1.html></a>")
        self.page("<a href=2.html></a>", "/1.html")
        self.page("<link rel=stylesheet href=a.css>", "/2.html")
        self.page("p { background: url(a.png) }", "/a.css")
        picture = publish(self.web, "/a.png", size=40 * KIB)
        self.pin("--max-bytes", "100K", depth=2, check=False)
        self.assertHeld(self.ann, [picture])
        self.assertEqual(sorted(visit(self.ann, file.url).status for file in documents),
                         [200, 404, 404, 404])

    def test_a_film_of_unknown_length_that_passes_the_limit_costs_the_page_nothing(self):
        stream = publish(self.web, "/live.webm", size=1 << 40, framing="chunked", rate=4 * MIB)
        self.page("<video src=live.webm></video><link rel=stylesheet href=a.css>")
        style = self.page("p { background: url(a.png) }", "/a.css", rate=100)
        picture = publish(self.web, "/a.png", size=50 * KIB)
        self.assertIn(stream.url, self.pin("--max-bytes", "200K", check=False))
        self.assertHeld(self.ann, [style, picture])


class Downloads(TeacherTestCase):
    def download(self, url):
        """The body and the name under which a browser saves it."""
        answer = visit(self.ann, url)
        while answer.status // 100 == 3:
            url = urllib.parse.urljoin(self.local(url) if ".localhost" not in url else url,
                                       answer.headers["Location"])
            self.assertIn(".localhost:", url)
            answer = self.ann.get(url)
        given = re.search('filename="?([^";]+)', answer.headers["Content-Disposition"] or "")
        return answer.body, given[1] if given else url.partition("?")[0].rpartition("/")[2]

    def test_a_link_that_redirects_is_saved_under_the_name_that_it_leads_to(self):
        for path, web in ("/setup", self.web), ("/get", self.cdn):
            file = publish(web, "/files/installer.exe?signed=1")
            link = self.web.add(path, "", status=302, cache_control=None,
                                headers={"Location": file.url})
            self.page(f"<a href={path}></a>", f"{path}.html")
            self.pin(depth=1, path=f"{path}.html")
            self.assertEqual(self.download(link.url), (bytes(file.body), "installer.exe"))

    def test_so_is_a_link_that_was_pinned_by_itself(self):
        file = publish(self.cdn, "/installer.exe")
        self.web.add("/setup", "", status=302, cache_control=None, headers={"Location": file.url})
        self.pin(path="/setup")
        self.assertEqual(self.download(self.url), (bytes(file.body), "installer.exe"))

    def test_the_name_that_the_site_gives_is_kept(self):
        field = "attachment; filename=\"Week 1.pdf\"; filename*=UTF-8''Week%201.pdf"
        file = self.web.add("/download?id=7", headers={"Content-Disposition": field})
        self.page("<a href=download?id=7></a>")
        self.pin(depth=1)
        self.assertEqual(self.download(file.url), (bytes(file.body), "Week 1.pdf"))
