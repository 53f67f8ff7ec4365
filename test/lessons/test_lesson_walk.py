"""A lesson's address serves only the snapshot. A teacher sees what it lacks, and can add that."""

import gzip
import re

from harness import wait_until
from harness.lessons import Course, address, pins, press, publish, visit, wait_for_pin
from harness.line import KIB, byte_range
from harness.teacher import TeacherTestCase
from harness.watching import Page, own_page, token

FORM = {"Content-Type": "application/x-www-form-urlencoded"}


class Quiz(TeacherTestCase):
    """A pinned quiz whose script computes the addresses of its questions."""

    MACHINES = 2

    def setUp(self):
        super().setUp()
        self.bob = self.nodes[1]
        self.start = self.page(f"""<img src={publish(self.cdn, "/logo.png").url}>
            <a href=next.html>on</a><script>fetch('q' + number + '.' + kind)</script>""")
        self.next = self.page("Next", "/next.html")
        self.questions = [self.page(f'"{number}"', f"/q{number}.json") for number in (1, 2)]
        self.pin()
        wait_for_pin(self.bob, self.url, machines=2, objects=2)

    def ask(self, url, node=None, headers=None, **options):
        """As the lesson's page does."""
        node = node or self.ann
        return visit(node, url, {"Referer": address(node, self.url), **(headers or {})}, **options)

    def press(self, path, **fields):
        answer = press(self.ann, path, url=self.url, **fields)
        self.assertLess(answer.status, 400, answer.text)

    def walk(self):
        self.addCleanup(press, self.ann, "/walk-cancel", url=self.url)
        self.press("/walk")

    def save(self, objects):
        self.press("/walk-save")
        self.wait_for_version(objects)

    def wait_for_version(self, objects):
        for node in self.nodes:
            wait_for_pin(node, self.url, objects=objects, machines=2, complete=True)


class Preview(Quiz):
    def test_with_the_line_up_nothing_but_the_snapshot_is_served(self):
        self.ann.get(self.next.url)  # the ordinary cache has it
        asked = len(self.web.requests), len(self.cdn.requests)
        for node in self.nodes:
            for url in self.next.url, self.questions[0].url, self.cdn.url("/staff/marks.html"):
                self.assertEqual(self.ask(url, node).status, 404)
        self.assertEqual((len(self.web.requests), len(self.cdn.requests)), asked)

    def test_a_link_that_leads_out_gets_a_page_with_the_real_address(self):
        url = self.next.url + "?a=1&b=%20"
        for node in self.nodes:
            page = self.assertLeadsOut(url, node)
            self.assertIn(url, page.text)
            self.assertIn(url, [fields.get("href") for _, fields in page.elements])
            self.assertNotIn(token(node), str(page.elements))

    def test_that_page_gives_the_scheme_of_a_link_to_another_site(self):
        secure, _ = self.tls_origins()
        plain = self.origin()
        urls = secure.url("/a?b=c"), plain.url("/d")
        self.start.change("".join(f'<a href="{url}"></a>' for url in urls))
        self.ann.cli("pins", "--refresh", self.url, "--replace")
        links = [fields["href"] for _, fields in Page(self.served(self.url)).elements]
        for url, link in zip(urls, links, strict=True):
            self.assertIn(".localhost:", link)
            answer = self.ann.get(link, {"Referer": self.local(self.url)})
            self.assertEqual(answer.status, 404)
            self.assertIn(url, Page(answer.text).text)
        self.assertEqual(secure.connections + plain.connections, 0)

    def test_an_address_stays_text_on_that_page_and_in_the_teachers_list(self):
        answer = self.ask(self.web.url("/\"'><img/src=x>?<script>"))
        for page in Page(answer.text), self.set_page():
            self.assertNotIn(("img", {"src": "x"}), page.elements)
            self.assertRegex(page.text, "img/src=x")

    def test_the_teacher_sees_what_the_crawl_left_out_and_why(self):
        self.page("User-agent: *\nDisallow: /closed", "/robots.txt")
        self.start.change("<a href=closed.html></a><img src=lost.png><a href=next.html></a>")
        self.pin(depth=1, check=False)
        wait_until(lambda: "closed.html" in self.set_page(self.bob).text, "Bob to list it")
        for node in self.nodes:
            for text in self.set_page(node).text, node.cli("pins", self.url).stdout:
                self.assertRegex(text, r"(?s)/closed\.html.{,80}robots\.txt")
                self.assertRegex(text, r"(?s)/lost\.png.{,80}404")

    def test_what_was_asked_for_is_listed_on_that_machine_and_a_button_adds_it(self):
        url = self.questions[0].url
        for _ in range(3):
            self.ask(url)
        page = self.set_page()
        self.assertEqual(len(re.findall(re.escape(url), page.text)), 1)
        self.assertIn(url, [fields.get("value") for _, fields in page.elements
                            if fields.get("name") == "file"])
        self.assertNotIn(url, self.set_page(self.bob).text)
        self.assertTrue(self.row["complete"])

        self.press("/add", file=url)
        self.wait_for_version(objects=3)
        self.assertHeld(self.bob, self.questions[:1])
        self.assertNotIn(url, [fields.get("value") for _, fields in self.set_page().elements])
        self.ann.cli("pins", "--refresh", self.url)
        self.assertHeld(self.ann, self.questions[:1])

    def test_a_page_that_is_added_brings_its_parts(self):
        picture = publish(self.web, "/a.png")
        self.next.change("<img src=a.png>")
        self.ask(self.next.url)
        self.press("/add", file=self.next.url)
        self.wait_for_version(objects=4)
        self.assertHeld(self.bob, [self.next, picture])

    def test_a_lesson_that_asks_without_end_leaves_a_list_of_bounded_length(self):
        for number in range(1500):
            self.assertEqual(self.ask(self.web.url(f"/tile/{number}/{'x' * 200}")).status, 404)
        self.assertLess(self.set_page().text.count("/tile/"), 1500)

    def test_the_lists_and_the_buttons_need_the_token(self):
        url = self.questions[0].url
        self.ask(url)
        for key in "", "token=wrong&":
            self.assertNotIn("q1.json", self.ann.get(f"/set?{key}url={self.url}").text)
            for path in "/walk", "/walk-save", "/walk-cancel", "/add":
                answer = self.ann.request("POST", path, FORM, f"{key}url={self.url}&file={url}")
                self.assertEqual(answer.status, 403, path)
        for path in "/", "/shelf":
            self.assertNotRegex(self.ann.get(path).text, "q1.json|/walk")
        self.assertEqual(self.ask(url).status, 404)
        self.assertEqual(self.questions[0].requests, [])


class WalkThrough(Quiz):
    def test_what_the_lesson_asks_for_becomes_its_next_version(self):
        sound = publish(self.cdn, "/right.mp3")
        self.walk()
        for file in self.questions[0], sound:
            self.assertServed(self.ask(file.url), file)
        listed = Page(self.ann.get(own_page(self.ann)).text).text
        for url in self.questions[0].url, sound.url:
            self.assertIn(url, listed)
        self.assertEqual(pins(self.bob)[self.url]["objects"], 2)

        self.save(objects=4)
        self.assertEqual(self.ask(self.questions[1].url).status, 404)
        self.assertEqual(self.questions[1].requests, [])
        self.web.stop()
        self.cdn.stop()
        self.assertHeld(self.bob, [self.questions[0], sound])

    def test_it_is_for_that_machine_and_that_lesson_only(self):
        other = Course(self.origin())
        other.pin(self.ann, "Other")
        self.addCleanup(self.ann.cli, "pins", "--remove", other.url)
        self.walk()
        self.assertServed(self.ask(self.questions[0].url), self.questions[0])
        for file in self.questions:
            self.assertEqual(self.ask(file.url, self.bob).status, 404)
        self.assertEqual(self.questions[1].requests, [])
        answer = visit(self.ann, other.url + "more.json", {"Referer": self.local(other.url)})
        self.assertEqual(answer.status, 404)
        self.assertNotIn("more.json", self.ann.get(own_page(self.ann)).text)

    def test_a_page_of_another_site_cannot_use_it(self):
        stranger = self.origin()
        secret = stranger.add("/marks.json")
        self.walk()
        for url in secret.url, self.questions[0].url:
            answer = visit(self.ann, url, {"Referer": stranger.url(), "Origin": stranger.url(""),
                                           "Sec-Fetch-Site": "cross-site"})
            self.assertGreaterEqual(answer.status, 400)
        self.assertEqual(secret.requests + self.questions[0].requests, [])

    def test_no_cookie_and_no_form_reaches_the_site(self):
        question = self.questions[0]
        question.headers["Set-Cookie"] = "visitor=teacher"
        self.walk()
        answer = self.ask(question.url, headers={"Cookie": "a=1", "Authorization": "Basic YTpi"})
        self.assertServed(answer, question)
        self.assertNotIn("Set-Cookie", answer.headers)
        self.assertEqual(self.ask(question.url, method="POST", body="a=1").status, 405)
        request, = question.requests
        self.assertNotRegex(str(request.headers), "Cookie|Authorization|localhost")
        self.assertEqual(request.headers["Referer"], self.url)

    def test_what_the_lesson_has_is_not_fetched_again(self):
        self.start.change("A login page")
        self.walk()
        self.assertIn("<script>", self.ask(self.url).text)
        for _ in range(2):
            self.assertServed(self.ask(self.questions[0].url), self.questions[0])
        self.assertEqual(len(self.questions[0].requests), 1)
        self.save(objects=3)
        self.assertIn("<script>", self.ask(self.url, self.bob).text)

    def test_a_query_gets_its_own_answer_and_not_the_bare_files(self):
        second = self.page("Page two", "/?page=2")
        self.walk()
        self.assertServed(self.ask(second.url), second)
        self.save(objects=3)
        self.assertHeld(self.bob, [second])

    def test_a_file_that_was_asked_for_with_the_time_is_found_at_another_time(self):
        self.walk()
        self.ask(self.questions[0].url + "?_=1700000000001")
        self.save(objects=3)
        self.assertServed(self.ask(self.questions[0].url + "?_=1700000099999", self.bob),
                          self.questions[0])

    def test_what_comes_is_inflated_and_rewritten_and_may_lead_to_a_new_host(self):
        third, _ = self.tls_origins()
        picture = publish(third, "/a.png")
        style = self.page(gzip.compress(f"p {{ background: url({picture.url}) }}".encode()),
                          "/late.css", headers={"Content-Encoding": "gzip"})
        self.walk()
        link = re.search(r"url\((.*)\)", self.ask(style.url).text)[1]
        self.assertIn(".localhost:", link)
        self.assertServed(self.ann.get(link, {"Referer": self.local(self.url)}), picture)
        self.save(objects=4)
        self.assertHeld(self.bob, [picture])

    def test_a_film_that_was_only_begun_is_kept_whole(self):
        film, span = publish(self.web, "/film.webm", size=900 * KIB), range(1000, 2000)
        self.walk()
        self.assertServed(self.ask(film.url, headers=byte_range(span)), film, span=span)
        self.save(objects=3)
        self.assertHeld(self.bob, [film])

    def test_a_redirect_is_kept_with_what_it_leads_to(self):
        file = publish(self.cdn, "/v2/data.json")
        link = self.web.add("/latest", "", status=302, headers={"Location": file.url})
        self.walk()
        answer = self.ask(link.url)
        self.assertEqual(answer.headers["Location"], self.local(file.url))
        self.assertServed(self.ask(file.url), file)
        self.press("/walk-save")
        wait_until(lambda: self.ask(link.url, self.bob).status // 100 == 3, "Bob to have it")
        self.assertHeld(self.bob, [file])

    def test_what_the_site_lacks_too_is_not_added_and_spoils_nothing(self):
        self.walk()
        self.assertEqual(self.ask(self.web.url("/q3.json")).status, 404)
        self.cdn.stop()
        self.assertGreaterEqual(self.ask(self.cdn.url("/analytics.js")).status, 400)
        self.ask(self.questions[0].url)
        self.save(objects=3)

    def test_a_refresh_keeps_the_additions_and_brings_them_up_to_date(self):
        for objects, question in enumerate(self.questions, 3):
            self.walk()
            self.ask(question.url)
            self.save(objects)
        self.questions[0].change('"a harder one"')
        self.bob.cli("pins", "--refresh", self.url)
        self.assertHeld(self.bob, self.questions)
        self.bob.cli("pins", "--refresh", self.url)
        self.assertHeld(self.bob, self.questions)

    def test_cancel_leaves_the_lesson_as_it_was(self):
        self.walk()
        self.assertServed(self.ask(self.questions[0].url), self.questions[0])
        self.press("/walk-cancel")
        press(self.ann, "/walk-save", url=self.url)
        for question in self.questions:
            self.assertEqual(self.ask(question.url).status, 404)
        self.assertEqual(self.row["objects"], 2)

    def test_a_restart_ends_it(self):
        self.walk()
        self.assertServed(self.ask(self.questions[0].url), self.questions[0])
        self.ann.restart()
        self.nodes.wait_until_met()
        self.assertEqual(self.ask(self.questions[1].url).status, 404)
        self.assertEqual(self.questions[1].requests, [])
        self.wait_for_version(objects=2)

    def test_a_lesson_that_was_removed_meanwhile_stays_removed(self):
        self.walk()
        self.ask(self.questions[0].url)
        self.bob.cli("pins", "--remove", self.url)
        wait_until(lambda: self.url not in pins(self.ann), "Ann to hear of it")
        press(self.ann, "/walk-save", url=self.url)
        self.assertEqual(self.ask(self.questions[1].url).status, 404)
        self.assertNotIn(self.url, pins(self.ann))
