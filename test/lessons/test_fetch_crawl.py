"""`fetch --depth` follows a site's links, takes what its pages need, and honours robots.txt."""

from harness.pair import PairTestCase

ROBOTS = """\ufeff# The group for us counts, and the one for everybody does not.
User-agent: *
Disallow: /

User-agent: other
USER-AGENT: p2pcache
Disallow: /staff   # a prefix
Allow: /staff/public
Disallow: /*.iso$
Disallow: /*?print
Disallow:
""".replace("\n", "\r\n")


class Crawl(PairTestCase):
    def page(self, path, text, kind="html"):
        return self.web.add(path, text, headers={"Content-Type": f"text/{kind}; charset=utf-8"})

    def links(self, path, *targets):
        return self.page(path, "".join(f'<a href="{target}">link</a>' for target in targets))

    def crawl(self, path, depth, *options):
        """The targets that the origin has been asked for, but for the first and robots.txt."""
        self.web.add("*")
        self.summary = self.ann.cli("fetch", "--depth", depth, *options, self.web.url(path)).stdout
        return sorted(request.target for request in self.web.requests
                      if request.target not in (path, "/robots.txt"))

    def test_links_are_followed_so_many_steps_and_each_page_comes_with_its_parts(self):
        for step in range(4):
            self.page(f"/{step}", f'<img src={step}.png><a href={step + 1}></a><a href="0#top">')
        self.assertEqual(self.crawl("/0", 0), ["/0.png"])
        self.assertEqual(self.crawl("/0", 2), ["/0.png", "/1", "/1.png", "/2", "/2.png"])
        self.assertIn("Stored 6 objects", self.summary)

    def test_every_kind_of_part_is_found(self):
        self.page("/css/main.css", """@import "more.css"; /* url(no.png) */ @import url(last.css);
            p { background: URL( '../back ground.png' ), url(data:image/png;base64,AAAA) }
            @font-face { src: url(font.woff?v=1#iefix) }""", "css")
        self.page("/css/more.css", "@import 'main.css'; a { cursor: url(\"/hand.cur\") }", "css")
        self.page("/", """<!DOCTYPE html><link href="css/main.css" rel="stylesheet">
            <link rel=icon href=icon.ico><link rel=next href=no.html><SCRIPT SRC='app.js'></SCRIPT>
            <script>if (a <b) go(/<img src=no.png>/)</script><!-- <img src=no.png> -->
            <style>body { background: url(style.png) }</style><p style="background:url(p.png)">
            <img alt="a > b" src = "é.png?a=1&amp;b=2" srcset="1x.png, 2x.png 2x,3x.png 3x"/>
            <video poster=poster.jpg><source src=film.webm></video><object data=plan.svg></object>
            <img src="wrapped/
line.png"><img src="windows\\path.png"><a href=no.html>1 < 2</a><img src=""")
        self.assertCountEqual(self.crawl("/", 0), [
            "/css/main.css", "/css/more.css", "/css/last.css", "/back%20ground.png", "/hand.cur",
            "/css/font.woff?v=1", "/icon.ico", "/app.js", "/style.png", "/p.png", "/1x.png",
            "/2x.png", "/3x.png", "/%C3%A9.png?a=1&b=2", "/poster.jpg", "/film.webm", "/plan.svg",
            "/wrapped/line.png", "/windows/path.png"])

    def test_references_are_resolved_as_a_browser_does(self):
        self.page("/a/b/", f"""<a href=../up><a href=./here><a href=?query><a href=/../root>
            <a href=//{self.web.authority}/schemeless><iframe src=frame></iframe>
            <meta http-equiv=refresh content="0; URL='next'"><meta name=x content="url=no">""")
        self.assertCountEqual(self.crawl("/a/b/", 1), [
            "/a/up", "/a/b/here", "/a/b/?query", "/root", "/schemeless", "/a/b/frame", "/a/b/next"])

    def test_the_first_base_counts(self):
        self.page("/a/", "<base target=_top><base href=/base/><base href=/no/><a href=based>")
        self.assertEqual(self.crawl("/a/", 1), ["/base/based"])

    def test_links_stay_on_the_site(self):
        other = self.origin()
        self.web.add("/away", "", status=302, headers={"Location": other.url("/redirected")})
        self.page("/", f"""<a href={other.url()}><a href=//{other.authority}/a.html><a href=away>
            <a href="http://{self.web.authority}@{other.authority}/"><a href=mailto:a@site.invalid>
            <a href="javascript:go()"><a href="https://{self.web.authority}/">""")
        self.assertEqual(self.crawl("/", 3), ["/away"])
        self.assertEqual(other.connections, 0)

    def test_a_folder_without_its_slash_is_crawled_from_where_it_leads(self):
        self.web.add("/course", "", status=301, headers={"Location": "/course/"})
        self.links("/course/", "one")
        self.assertEqual(self.crawl("/course", 1), ["/course/", "/course/one"])

    def test_a_broken_link_is_reported_and_is_no_failure(self):
        self.web.add("/broken", status=404)
        self.links("/", "broken", "good")
        self.assertEqual(self.crawl("/", 1), ["/broken", "/good"])
        self.assertRegex(self.summary, r"(?s)Stored 2 objects.*/broken\n.*404")

    def test_a_site_without_end_stops_at_the_limit_on_bytes(self):
        self.web.route("/day", lambda request: request.reply(
            200, {"Content-Type": "text/html", "Cache-Control": "max-age=60"},
            f"<a href={request.target}0></a><a href={request.target}1></a>".ljust(1024)))
        self.assertEqual(len(self.crawl("/day?", 100, "--max-bytes", "10K")), 9)
        self.assertIn("Stopped at the limit of 10.0 KB", self.summary)

    def test_robots_txt_is_read_once_and_honoured(self):
        robots = self.page("/robots.txt", ROBOTS, "plain")
        allowed = ["/a.iso.txt", "/open", "/staff/public/a"]
        self.links("/staff/", *allowed, "/staffroom", "/staff/marks", "/a.iso", "/open?print=1")
        self.assertEqual(self.crawl("/staff/", 1), allowed)
        self.assertIn("Left out 4 that robots.txt forbids", self.summary)
        self.assertEqual(len(robots.requests), 1)
        self.assertRegex(robots.requests[0].headers["User-Agent"], "^p2pcache")

    def test_a_robots_txt_that_has_moved_is_honoured_whatever_its_type(self):
        self.web.add("/robots.txt", "", status=301, headers={"Location": "/rules"})
        self.web.add("/rules", "User-agent: *\nDisallow: /closed")
        self.links("/", "open", "closed")
        self.assertEqual(self.crawl("/", 1), ["/open", "/rules"])

    def test_a_robots_txt_that_fails_forbids_everything(self):
        self.web.add("/robots.txt", status=503, cache_control=None)
        self.links("/", "page")
        self.assertEqual(self.crawl("/", 1), [])
        self.assertIn("Left out 1, because the server did not answer", self.summary)
