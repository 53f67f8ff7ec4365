"""A pinned site is read at http://HOST.localhost:PORT/, and nothing else is."""

import gzip

import harness
from harness.lessons import (Course, LessonTestCase, SecondLoopback, address, publish, visit,
                             wait_for_pin)
from harness.line import MIB, ONLY_IF_CACHED, byte_range
from harness.tls import authority, mapped
from harness.watching import token


class Address:
    @classmethod
    def setUpClass(cls):
        cls.lab = harness.Lab()
        cls.addClassCleanup(cls.lab.close)
        cls.ann, cls.bob = cls.lab.room(2, CAFile=authority().file)

    def own(self, thing):
        """An origin keeps its port until the class ends, since the room remembers its URLs."""
        return self.lab.own(thing)

    def setUp(self):
        self.web, self.cdn = self.origins()

    def pin(self, url, depth=1):
        self.ann.cli("fetch", "--pin", "--title", "Lesson", "--depth", depth, url)
        return wait_for_pin(self.bob, url, machines=2)

    def root(self, web):
        return address(self.bob, web.url(""))

    def test_the_stored_copy_is_served_whatever_its_age_and_the_site_is_left_alone(self):
        course = Course(self.web, cache_control="max-age=0, must-revalidate", film_size=3 * MIB)
        self.pin(course.url)
        asked, span = len(self.web.requests), range(2 * MIB - 5, 2 * MIB + 70_000)
        for node in self.ann, self.bob:
            for file in course.files:
                self.assertServed(visit(node, file.url, {"Cache-Control": "no-cache"}), file)
            self.assertServed(visit(node, course.film.url, byte_range(span)), course.film,
                              span=span)
            head = visit(node, course.film.url, method="HEAD")
            self.assertEqual((head.status, head.headers["Content-Length"]), (200, str(3 * MIB)))
        self.assertEqual(len(self.web.requests), asked)

    def test_a_browser_may_send_the_address_to_its_proxy(self):
        course = Course(self.web)
        self.pin(course.url)
        self.assertServed(self.bob.get(address(self.bob, course.url)), course.index)

    def test_links_to_the_sets_hosts_are_rewritten_but_not_in_a_picture(self):
        other = self.origins()[0].url("")

        def texts(web, cdn):
            return {"/": f'<link rel=stylesheet href="{web}/a.css"><script src={cdn}/a.js></script>'
                         f'<a href="{web}">home</a>',
                    "/a.css": f"p {{ background: url({cdn}/a.png) }}",
                    "/a.js": f"const where = '{web}/', other = '{other}/'",
                    "/a.png": f"{web}/ is in a picture"}

        real = texts(self.web.url(""), self.cdn.url(""))
        hosts = {"/": self.web, "/a.css": self.web, "/a.js": self.cdn, "/a.png": self.cdn}
        for path, web in hosts.items():
            publish(web, path, real[path])
        self.assertEqual(self.pin(self.web.url(), depth=0)["objects"], 4)
        local = texts(self.root(self.web), self.root(self.cdn))
        local["/a.png"] = real["/a.png"]
        for path, web in hosts.items():
            self.assertEqual(visit(self.bob, web.url(path)).text, local[path])

    def test_every_link_of_a_long_page_is_rewritten_even_if_the_site_compresses(self):
        line = '<a href="{0}/">x</a><a href="{1}/">y</a>\n'
        text = (line.format(self.web.url(""), f"//{self.web.authority}") * 9000).encode()
        fields = {"Content-Type": "text/html", "Cache-Control": "max-age=3600",
                  "Vary": "Accept-Encoding"}
        packed = {**fields, "Content-Encoding": "gzip"}, gzip.compress(text)
        self.web.route("/", lambda request: request.reply(
            200, *packed if request.headers.has("Accept-Encoding", "gzip") else (fields, text)))
        self.pin(self.web.url())
        page = visit(self.bob, self.web.url(), {"Accept-Encoding": "gzip, deflate, br, zstd"}).text
        self.assertEqual(page.count(self.root(self.web).removeprefix("http:") + '/"'), 18_000)

    def test_a_redirect_stays_inside_the_lesson(self):
        course = Course(self.web)
        for status in 301, 302:
            start = self.web.add(f"/{status}", "", status=status, cache_control=None, etag=None,
                                 modified=None, headers={"Location": course.url})
            self.pin(start.url)
            answer = visit(self.bob, start.url)
            self.assertIn(answer.status, (301, 302))
            self.assertIn(answer.headers["Location"], (address(self.bob, course.url), "/course/"))

    def test_a_query_is_ignored_unless_it_names_a_file_of_its_own(self):
        page = publish(self.web, "/search.html", "<img src=plot?n=1><img src=plot?n=2>")
        plots = [self.web.add(f"/plot?n={number}") for number in (1, 2)]
        self.pin(page.url)
        self.assertServed(visit(self.bob, page.url + "?q=lava&x=%20"), page)
        self.assertHeld(self.bob, plots)
        self.assertEqual(visit(self.bob, self.web.url("/plot?n=3")).status, 404)

    def test_nothing_of_the_pupil_reaches_the_site_and_no_cookie_comes_back(self):
        page = publish(self.web, "/", "<p>Hello", headers={"Set-Cookie": "visitor=teacher"})
        unpinned = self.web.add("/unpinned")
        self.pin(page.url)
        asked = len(self.web.requests)
        private = {"Cookie": "name=pupil", "Authorization": "Basic cHVwaWw6cHc="}
        for node in self.ann, self.bob:
            answer = visit(node, page.url, private)
            self.assertServed(answer, page)
            self.assertNotIn("Set-Cookie", answer.headers)
            for method in "POST", "PUT", "DELETE", "OPTIONS":
                self.assertEqual(visit(node, page.url, private, method, "a=1").status, 405, method)
        self.assertEqual(len(self.web.requests), asked)
        self.assertHeld(self.bob, [page])
        self.assertEqual(visit(self.bob, unpinned.url, private).status, 404)
        self.assertEqual(unpinned.requests, [])

    def test_a_form_that_is_sent_as_a_query_does_not_reach_the_site(self):
        page, answers = publish(self.web, "/", "<p>Hello"), self.web.add("/answers")
        self.pin(page.url)
        self.assertGreaterEqual(visit(self.bob, answers.url + "?name=pupil").status, 400)
        self.assertEqual(answers.requests, [])

    def test_the_sites_own_policies_give_way_to_one_that_keeps_the_page_on_this_node(self):
        picture = publish(self.cdn, "/a.png")
        page = publish(self.web, "/", f"<img src={picture.url}>", headers={
            "Content-Security-Policy": "upgrade-insecure-requests; default-src https:",
            "Strict-Transport-Security": "max-age=1000", "Alt-Svc": 'h2=":443"'})
        self.pin(page.url)
        head = visit(self.bob, page.url).headers
        self.assertNotRegex(str(head), "upgrade-insecure|Strict-Transport|Alt-Svc")
        self.assertRegex(head["Content-Security-Policy"], "^default-src ")
        port = self.bob.http_address[1]
        for source in head["Content-Security-Policy"].replace(";", " ").split():
            if ":" in source or "*" in source:
                self.assertRegex(source, rf"^(data:|blob:|.*\.localhost:{port})$")

    def test_a_lesson_gets_its_own_parts_from_a_second_host_and_not_another_lessons(self):
        picture, other = publish(self.cdn, "/a.png"), Course(self.origins()[0])
        page = publish(self.web, "/", f"<img src={picture.url}>")
        for url in page.url, other.url:
            self.pin(url)
        script = {"Origin": self.root(self.web), "Referer": address(self.bob, page.url),
                  "Sec-Fetch-Mode": "cors", "Sec-Fetch-Site": "cross-site"}
        self.assertServed(visit(self.bob, picture.url, script), picture)
        self.assertIn(visit(self.bob, other.url, script).status, (403, 404))

    def test_a_host_opens_only_while_a_set_has_it(self):
        course = Course(self.web)
        self.assertIn(visit(self.bob, course.url).status, (403, 404))
        self.assertEqual(self.web.connections, 0)
        self.pin(course.url)
        self.ann.cli("pins", "--remove", course.url)
        asked = len(self.web.requests)
        self.assertGone(self.bob, course.files)
        self.assertIn("/shelf", visit(self.bob, course.url).text)
        self.assertEqual(len(self.web.requests), asked)

    def test_the_nodes_own_pages_are_not_at_a_lessons_address(self):
        course = Course(self.web)
        self.pin(course.url)
        key = f"token={token(self.bob)}"
        for path in "/", "/stats.json", "/searches.json", "/token-folder", "/proxy.pac", "/shelf":
            self.assertEqual(visit(self.bob, self.web.url(f"{path}?{key}")).status, 404, path)
        self.assertEqual(visit(self.bob, self.web.url("/purge"), None, "POST",
                               f"{key}&all=1").status, 405)
        self.assertHeld(self.bob, course.files)

    def test_parts_come_from_a_second_host_but_links_do_not_lead_there(self):
        picture, away = publish(self.cdn, "/a.png"), publish(self.cdn, "/away.html", "<p>Away")
        page = publish(self.web, "/", f"<img src={picture.url}><a href={away.url}>away</a>")
        self.assertEqual(self.pin(page.url, depth=3)["objects"], 2)
        self.assertEqual(away.requests, [])
        self.assertHeld(self.bob, [picture])

    def test_a_part_that_has_moved_to_a_second_host_is_followed(self):
        picture, page = publish(self.cdn, "/a.png"), publish(self.web, "/", "<img src=a.png>")
        self.web.add("/a.png", "", status=301, headers={"Location": picture.url})
        self.pin(page.url)
        self.assertHeld(self.bob, [picture])


class OverHttp(Address, LessonTestCase):
    def origins(self):
        return self.origin(), self.origin(SecondLoopback())

    def test_the_plain_address_gives_the_files_as_the_site_did(self):
        picture = publish(self.cdn, "/a.png")
        page = publish(self.web, "/", f"<img src={picture.url}>", cache_control="no-cache")
        self.pin(page.url)
        for web in self.web, self.cdn:
            web.stop()
        for file in page, picture:
            self.assertServed(self.bob.get(file.url), file)


class OverTls(Address, LessonTestCase):
    def origins(self):
        return self.tls_origins()

    def test_a_lesson_is_not_served_under_any_other_address(self):
        course = Course(self.web)
        self.pin(course.url)
        self.web.stop()
        plain = course.url.replace("https:", "http:")
        self.assertEqual(self.bob.get(plain, ONLY_IF_CACHED).status, 504)
        self.assertNotIn("<h1>course", self.bob.get(mapped(course.url)).text)

    def test_a_site_with_a_bad_certificate_is_not_pinned(self):
        course = Course(self.web)
        self.web.context = authority().context(self_signed=True)
        self.assertFails(self.ann, "fetch", "--pin", course.url, saying="certificate")
        self.assertEqual(self.web.requests, [])
        self.assertIn(visit(self.ann, course.url).status, (403, 404))
