"""A lesson's references lead to its own addresses, and every other byte stays as it was."""

from harness.lessons import publish, visit
from harness.line import byte_range
from harness.teacher import TeacherTestCase
from harness.watching import Page


class Rewriting(TeacherTestCase):
    def rewritten(self, name, text):
        """A file of the lesson as it is served, with LESSON for the lesson's address of CDN.

        CDN is a host that the set has a file of. OTHER is one that it has none of, and AWAY the
        address that leads to the page which says so.
        """
        other = self.origin()
        self.cdn.add("*")
        tag = {"html": "<iframe src=%s></iframe>", "css": "<link rel=stylesheet href=%s>",
               "js": "<script src=%s></script>", "json": "<script>fetch('%s')</script>",
               "txt": "<object data=%s></object>"}[name.rpartition(".")[2]]
        self.page(f"<img src={self.cdn.url('/a.png')}>{tag % name}")
        file = self.page(text.replace("CDN", self.cdn.authority).replace("OTHER", other.authority),
                         f"/{name}")
        self.pin(check=False)
        text = self.served(file.url)
        for word, web in ("LESSON", self.cdn), ("AWAY", other):
            text = text.replace(self.local(web.url()).split("/")[2], word)
        return text.replace(self.cdn.authority, "CDN").replace(other.authority, "OTHER")

    def assertRewritten(self, name, text):
        """`text` is the result. The site has the real hosts in the place of LESSON and AWAY."""
        real = text.replace("LESSON", "CDN").replace("AWAY", "OTHER")
        self.assertEqual(self.rewritten(name, real).replace("http://", "//"),
                         text.replace("http://", "//"))

    def test_html(self):
        self.assertRewritten("a.html", """<!DOCTYPE html>\r
            <A HREF='http://AWAY/a?b=1&amp;c=%20#d'>http://CDN/a</A><a href=//AWAY/>x</a>
            <img src = "http://LESSON/b.png" alt="http://CDN/b.png"><!-- http://CDN/c -->
            <img srcset="http://LESSON/w_1,h_2/c.png 1x, //LESSON/d.png 2x"><a href=mailto:a@b>
            <form action="http://AWAY/search"><p style="background: url('http://LESSON/e.png')">
            <svg xmlns="http://www.w3.org/2000/svg"></svg><a href="../a b.html#é">&nbsp;\0""")

    def test_css(self):
        self.assertRewritten("a.css", """@import "http://AWAY/a.css"; /* http://CDN/ */
            p { background: url( http://LESSON/b.png ), URL("//LESSON/c.png"), url(d.png);
                content: "http://CDN/"; mask: image-set("http://LESSON/e.png" 1x) }""")

    def test_a_script_has_only_the_sets_hosts_changed(self):
        self.assertRewritten("a.js", r"""// http://CDN/comment
            load("http://LESSON/b.png", '//LESSON/c.png', `http://LESSON/${name}`, "http://LESSON")
            load("http://OTHER/d.png", "CDN", /['"]/, 'it\'s', "http://LESSON/e.png")""")

    def test_a_regular_expression_stays_one(self):
        self.assertRegex(self.rewritten("a.js", r'/"http:\/\/CDN"/'), r'^/"http:\\/\\/\w+"/$')

    def test_json_stays_json(self):
        text = self.rewritten("a.json", r'{"a": "http:\/\/CDN\/b.png", "b": "http://OTHER/\n"}')
        self.assertEqual(text.replace(r"\/", "/"),
                         r'{"a": "http://LESSON/b.png", "b": "http://OTHER/\n"}')

    def test_plain_text_is_left_alone(self):
        self.assertRewritten("a.txt", '<img src="http://CDN/a.png"> url(http://CDN/a.png)')

    def test_a_host_is_not_taken_for_one_whose_name_starts_alike(self):
        self.assertRewritten("a.js", 'load("http://CDN.x/", "http://CDN0000/", "http://LESSON/")')

    def test_integrity_and_policies_go_in_any_spelling(self):
        text = self.rewritten("a.html", """<script integrity=sha384-a/b+c= src=//CDN/a.js></script>
            <link rel=stylesheet href=//CDN/a.css INTEGRITY\n=\n'sha256-a' media=print>
            <meta content="default-src 'self' CDN" HTTP-EQUIV='Content-Security-Policy'>
            <p data-integrity=high>integrity="kept"</p>""")
        elements = Page(text).elements
        self.assertFalse([fields for _, fields in elements if fields.get("integrity")
                          or fields.get("http-equiv", "").lower() == "content-security-policy"])
        self.assertRegex(text, '(?s)LESSON/a.js.*LESSON/a.css.*media=print.*'
                               '<p data-integrity=high>integrity="kept"')

    def test_lengths_and_ranges_are_those_of_the_rewritten_text(self):
        picture = publish(self.cdn, "/a.png")
        page = self.page(f"<img src={picture.url}>" * 50)
        self.pin()
        whole, span = visit(self.ann, page.url).body, range(500, 900)
        self.assertIn(visit(self.ann, page.url, method="HEAD").headers["Content-Length"],
                      (None, str(len(whole))))
        part = visit(self.ann, page.url, byte_range(span))
        self.assertServed(part, whole, span=span if part.status == 206 else None)

    def test_a_browser_that_has_the_old_version_gets_the_new_one(self):
        page = self.page("Monday")
        self.pin()
        old = visit(self.ann, page.url).headers
        self.assertNotRegex(old["Cache-Control"] or "", "max-age=[1-9]")
        page.change("Tuesday")
        self.ann.cli("pins", "--refresh", self.url)
        self.assertServed(visit(self.ann, page.url, {
            "If-None-Match": old["ETag"], "If-Modified-Since": old["Last-Modified"]}), page)
