"""A page shows on another machine's shelf, with its site stopped, what it showed live.

Each test publishes a small site of one kind. One check, in Chromium and Firefox, serves them all.
"""

import base64
import gzip
import hashlib
import itertools
import json
import unittest
import urllib.parse

import harness
from harness.comparison import DOMAINS, School, differences, look, png, real_name
from harness.lessons import address, publish

BUILDS = harness.NATIVE

HEAD = """<!doctype html><meta charset=utf-8><link rel=icon href="data:,"><body><script>
function say(words) { document.body.append(` ${words} `) }
function show(url) { document.body.appendChild(new Image).src = url }
</script>"""

labels, school = itertools.count(1), None


def setUpModule():
    global school
    lab = harness.Lab()
    unittest.addModuleCleanup(lab.close)
    school = School(lab)


def digest(text):
    return "sha384-" + base64.b64encode(hashlib.sha384(text.encode()).digest()).decode()


class Kinds:
    """In a file's text, SITE, CDN and THIRD stand for three hosts, and SCHEME for the scheme."""

    maxDiff = None

    def setUp(self):
        self.label = f"case{next(labels)}"
        self.sites = [self.own(school.site(self.SCHEME, self.label, domain)) for domain in DOMAINS]
        self.site, self.cdn, self.third = self.sites
        self.needed, self.sizes = [], itertools.count(11)

    def spell(self, text):
        for word, web in zip(("SITE", "CDN", "THIRD"), self.sites):
            text = text.replace(word, web.authority)
        return text.replace("SCHEME", self.SCHEME)

    def file(self, path, body, headers=None, web=None, needed=True, encoding="utf-8", **options):
        """Publishes a file, which a browser must load if it is `needed`."""
        if isinstance(body, str):
            body = self.spell(body).encode(encoding)
        file = publish(web or self.site, path, body, {
            "Access-Control-Allow-Origin": "*", **(headers or {})}, **options)
        if needed:
            self.needed.append(real_name(file.url))
        return file

    def page(self, text, path="/", **options):
        return self.file(path, HEAD + text, {"Content-Type": "text/html"}, **options)

    def pictures(self, paths, web=None, **options):
        """Each has a size of its own, so that one in the place of another is noticed."""
        return [self.file(path, png(next(self.sizes), 7), {"Content-Type": "image/png"}, web,
                          **options) for path in paths.split()]

    def check(self, *paths, says="", depth=0):
        """Pins the first path, and compares them all. Live, each must come to say these words."""
        urls = [self.site.url(path) for path in paths or ["/"]]
        needed = set(self.needed)

        def is_whole(view):
            said = all(word in view.text for word in says.split())
            return said and (len(urls) > 1 or needed <= view.loaded)

        def live(browser):
            return [look(browser, url, is_whole) for url in urls]

        def from_the_shelf(browser, url, seen):
            def compare(view):
                return differences(seen, view) + [
                    f"not loaded: {name}" for name in sorted(needed & seen.loaded - view.loaded)]

            def is_decided(view):
                return not compare(view) or view.failed - seen.failed

            found = compare(look(browser, address(school.bob, url), is_decided, timeout_s=10))
            return [f"{type(browser).__name__}, {url}: {each}" for each in found]

        self.addCleanup(school.remove, urls[0])
        row = school.pin(urls[0], depth)
        views = dict(zip(school.browsers, harness.together(live, school.browsers)))
        for browser, seen in views.items():
            self.assertTrue(all(map(is_whole, seen)), f"the site is wrong in {browser}: {seen}")
            self.assertEqual(needed.difference(*(view.loaded for view in seen)), set())
        for web in self.sites:
            web.stop()

        found = harness.together(lambda browser: [
            each for url, seen in zip(urls, views[browser])
            for each in from_the_shelf(browser, url, seen)], school.browsers)
        self.assertEqual("", "".join(f"{each}\n" for each in itertools.chain(*found)))
        self.assertTrue(row["complete"], row)
        self.assertIn(address(school.bob, urls[0]), school.bob.get("/shelf").text)

    # ---- The query matters, or does not

    def test_a_query_names_a_file_or_is_ignored(self):
        self.page("""<a href=list.html></a><a href="list.html?page=2"></a><a href=search.html></a>
            <img src="plot?n=1"><img src="plot?n=2"><img src=plot><img src="plot?a=b+c&d=%2F">
            <script>const quiz = 'quiz.json'
            fetch(quiz + '?_=' + Date.now()).then(r => r.json()).then(say)
            .then(() => fetch('marks.json?t=' + Date.now())).then(r => r.json()).then(say)
            </script>""")
        self.pictures("/plot?n=1 /plot?n=2 /plot /plot?a=b+c&d=%2F")
        self.file("/quiz.json", '"one"')
        self.file("/marks.json", '"two"')
        self.page("first one two", "/list.html")
        self.page("second one two", "/list.html?page=2")
        self.page("<script>say('one two ' + location.search)</script>", "/search.html")
        self.check("/", "/list.html?page=2", "/search.html?q=x", says="one two", depth=1)

    # ---- A reference is written out

    def test_pictures_that_a_script_takes_from_attributes(self):
        self.page("""<img data-src=a.jpg><img data-original="SCHEME://CDN/b.jpg">
            <img data-lazy-src=/c.png?w=1><img data-srcset="d.jpg 1x, //CDN/large.jpg 3x">
            <p data-background-image=e.jpg>Lava</p><template><img src=f.jpg></template>
            <script>for (const image of document.images) {
                const [[name, value]] = Object.entries(image.dataset)
                image[name == 'srcset' ? name : 'src'] = value
            }
            const p = document.querySelector('p')
            p.style.background = `url(${p.dataset.backgroundImage})`
            document.body.append(document.querySelector('template').content)</script>""")
        self.pictures("/a.jpg /c.png?w=1 /d.jpg /e.jpg /f.jpg")
        self.pictures("/b.jpg", self.cdn)
        self.pictures("/large.jpg", self.cdn, needed=False)
        self.check()

    def test_srcset(self):
        self.page("""<img srcset="w_320,q_80/a.jpg 320w" sizes=320px>
            <img srcset="large.jpg 3x,SCHEME://CDN/w_1,h_2/b.jpg 1x">
            <img srcset="c.jpg, large.jpg 3x">
            <img srcset=" data:image/png;base64,AAAA 3x ,\n\td.jpg\n1x ">
            <picture><source media="(max-width: 1px)" srcset=large.jpg>
                <source srcset="//CDN/large.jpg 3x, //CDN/e(1).jpg"><img src=large.jpg></picture>
            <link rel=preload as=image imagesrcset="SCHEME://CDN/f.jpg 1x">""")
        self.pictures("/w_320,q_80/a.jpg /c.jpg /d.jpg")
        self.pictures("/w_1,h_2/b.jpg /e(1).jpg /f.jpg", self.cdn)
        for web in self.site, self.cdn:
            self.pictures("/large.jpg", web, needed=False)
        self.check()

    def test_every_spelling_of_a_tag_and_of_an_address(self):
        port = self.cdn.port
        self.page(f"""<IMG SRC = a.png><img/src='b.png'/><img alt="a > b"src="  c.png\n">
            <img src=d.png src=other.png><img src="e&#46;png?a=1&amp;b=2&copy=3">
            <img src="&eacute;t&#xE9;.png"><img src="my picture.png"><image src=SCHEME:f.png>
            <!--><img src=g.png><!-- a --!><img src=h.png><textarea><!--</textarea><img src=i.png>
            <script>'<!--'</script><img src="x/%2e%2E/j.png#part"><img src="k.png?q='a b'">
            <img src="SCHEME&#58;&#x2F;&sol;CDN/l.png"><img src="\\\\CDN\\m.png">
            <img src="{self.cdn.url().title()}n.png"><img src="SCHEME://CDN:{port}/o.png">
            <img src="SCHEME://\nCDN/p.png"><img src=SCHEME://CDN/q/><img src="SCHEME://CDN?r">
            <img src="s[1]|^.png"><img src="t%20%c3%a9%2Fu.png"><img src="100%.png">""")
        self.pictures("/a.png /b.png /c.png /d.png /e.png?a=1&b=2&copy=3 /%C3%A9t%C3%A9.png "
                      "/my%20picture.png /f.png /g.png /h.png /i.png /j.png /k.png?q=%27a%20b%27 "
                      "/t%20%c3%a9%2Fu.png /100%.png")
        self.pictures("/l.png /m.png /n.png /o.png /p.png /q/ /?r", self.cdn)
        odd, = self.pictures("/s[1]|^.png")  # browsers disagree on what to escape here
        self.site.route("*", lambda request: odd(request) if request.path.startswith(("/s[", "/s%"))
                        else request.reply(404))
        self.check()

    def test_every_element_that_has_a_part(self):
        self.page("""<input type=image src=//CDN/a.png><video poster=//CDN/b.png></video>
            <table background=//CDN/c.png><td background=d.png>Ash</table>
            <svg><image href="//CDN/e.png"/><image xlink:href="f.png"/><use href="icons.svg#i"/>
                <style>svg { background: url(//CDN/g.png) }</style><title/></svg>
            <object data=plan.svg></object><embed src=//CDN/map.svg>
            <iframe srcdoc="<img src=&quot;SCHEME://CDN/h.png&quot;>"></iframe>
            <link rel="Alternate  StyleSheet" title=dark href=dark.css>
            <link rel=preload as=style href=//CDN/late.css onload="this.rel='stylesheet'">""")
        svg = '<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9">%s</svg>'
        self.file("/icons.svg", svg % '<path id="i" d="M0 0h9v9z"/>')
        self.file("/plan.svg", svg % '<image href="SCHEME://CDN/i.png"/>', needed=False)
        self.file("/map.svg", svg % '<image href="j.png"/>', web=self.cdn, needed=False)
        self.file("/dark.css", "p { color: red }")
        self.file("/late.css", "body { background: url(k.png) }", web=self.cdn)
        self.pictures("/d.png /f.png")
        self.pictures("/a.png /b.png /c.png /e.png /g.png /h.png /i.png /j.png /k.png", self.cdn)
        self.check()

    def test_a_base_on_a_second_host(self):
        self.page("""<base href="SCHEME://CDN/files/"><base href=/ignored/><img src=a.png>
            <img src=/b.png><p style="background: url(c.png)">Ash</p>
            <script>show('d.png')</script>""")
        self.pictures("/files/a.png /b.png /files/c.png /files/d.png", self.cdn)
        self.check()

    def test_style_sheets(self):
        self.page("""<link rel=stylesheet href=SCHEME://CDN/css/main.css>
            <style>@import"SCHEME://THIRD/last.css";</style>
            <p style="background: url(&quot;SCHEME://CDN/j.png&quot;)">j</p>"""
                  + "".join(f"<p id={name}>{name}</p>" for name in "abcdefghi"))
        self.file("/css/main.css", r"""@import url( more.css ) screen; /* it's url(no.png) */
            #a { background: URL( ../a\ \(1\).png ) } #b { background: url("b(2).png") }
            #c::after { content: "/*"; background: url('\63 .png') }
            #d { background: image-set("d.png" 1x, "large.png" 3x) }
            #e { background: -webkit-image-set(url(SCHEME\:\/\/THIRD/e.png) 1x) }
            #f { --picture: url(//THIRD/f.png); background: var(--picture) }
            #g { background: url("data:image/svg+xml,<svg xmlns='http://www.w3.org/2000/svg'/>"),
                 url(/g.png?v=1#x) }""", web=self.cdn)
        self.file("/css/more.css", "@media screen { #h { background: url(h.png) } }", web=self.cdn)
        self.file("/last.css", "#i { background: url(SCHEME://SITE/i.png) }", web=self.third)
        self.pictures("/a%20(1).png /css/b(2).png /css/c.png /css/d.png /g.png?v=1 /css/h.png "
                      "/j.png", self.cdn)
        self.pictures("/css/large.png", self.cdn, needed=False)
        self.pictures("/e.png /f.png", self.third)
        self.pictures("/i.png")
        self.check()

    def test_modules(self):
        self.page("""<script type=module>import 'SCHEME://CDN/js/x.js'
            import('./late.mjs')</script>""")
        self.file("/js/x.js", """import{a}from"./a.js";export*from'../b';import "//THIRD/c@1"
            say(a); show(new URL('x.png', import.meta.url)); import(`./d.js`)""", web=self.cdn)
        script = {"Content-Type": "text/javascript"}
        self.file("/js/a.js", "export const a = 'one'", web=self.cdn)
        self.file("/b", "say('two')", script, self.cdn)
        self.file("/c@1", "", {"Location": "/c@1.2/index.js"}, self.third, False, status=302)
        self.file("/c@1.2/index.js", "import './part.js'", web=self.third)
        self.file("/c@1.2/part.js", "say('three')", web=self.third)
        self.file("/js/d.js", "document.title += '.'", web=self.cdn)
        self.file("/late.mjs", "document.title += '.'", script)
        self.pictures("/js/x.png", self.cdn)
        self.check(says="one two three ..")

    def test_an_import_map(self):
        self.page("""<script type=importmap>{"imports": {"three": "SCHEME://CDN/three@1",
                "addons/": "SCHEME://CDN/examples/", "own": "./own.js"}}</script>
            <script type=module>import 'three'; import 'addons/orbit.js'; import 'own'</script>""")
        self.file("/three@1", "say('one')", {"Content-Type": "text/javascript"}, self.cdn)
        self.file("/examples/orbit.js", "import 'three'; say('two')", web=self.cdn)
        self.file("/own.js", "import 'addons/zoom.js'; say('four')")
        self.file("/examples/zoom.js", "say('three')", web=self.cdn)
        self.check(says="one two three four")

    def test_strings_in_scripts(self):
        self.page("""<script src=js/app.js></script><img src=a.png onload="show('b.png')">
            <script type=application/json id=data>["SCHEME:\\/\\/CDN\\/c.png"]</script>
            <script>JSON.parse(data.text).forEach(show)</script>""")
        self.file("/js/app.js", r"""["one.jpg", 'pictures/two.jpg', `/three.jpg`].forEach(show)
            const quote = /['"]/, half = 4 / 2; show("d.png") // it's a "comment
            /* don't */ show('SCHEME:\/\/CDN\/e.png'); show("\u002Ff\x2Epng")
            const never = ['missing.png', 'text/html', 'a.b'], nested = `${`'`}`; show("g h.png")
            document.write('<img src="i.png"><img src=\'SCHEME://CDN/j.png\'>')
            document.body.style.background = "url(k.png)"
            document.write(`<img src=n.png>`); fetch('api/list').then(r => r.text()).then(show)
            fetch("data/list.json").then(answer => answer.json()).then(list => list.forEach(show))
            """)
        self.file("/api/list", "/a.png", {"Content-Type": "text/plain"})
        self.file("/data/list.json", json.dumps(["l.png", "SCHEME://CDN/m.png"]))
        self.pictures("/a.png /b.png /one.jpg /pictures/two.jpg /three.jpg /d.png /f.png "
                      "/g%20h.png /i.png /k.png /l.png /n.png")
        self.pictures("/c.png /e.png /j.png /m.png", self.cdn)
        self.check()

    def test_a_worker(self):
        self.page("<script>new Worker('search/worker.js').onmessage = e => say(e.data)</script>")
        self.file("/search/worker.js", """importScripts('lunr.js', 'SCHEME://CDN/stem.js')
            fetch('index.json').then(answer => answer.json()).then(c => postMessage([a, b, c]))""")
        self.file("/search/lunr.js", "a = 'one'")
        self.file("/stem.js", "b = 'two'", web=self.cdn)
        self.file("/search/index.json", '"three"')
        self.check(says="one,two,three")

    def test_a_part_under_the_other_scheme(self):
        """From an https:// page, a browser asks for an http:// picture over TLS."""
        other = self.own(school.site({"http": "https", "https": "http"}[self.SCHEME], self.label))
        secure = other if self.SCHEME == "http" else self.site
        self.sites.append(other)
        self.page(f"<img src={other.url('/a.jpg')}><img src=b.jpg>")
        self.pictures("/a.jpg", secure)
        self.pictures("/b.jpg")
        if secure is self.site:
            other.add("/a.jpg", "", status=301, headers={"Location": secure.url("/a.jpg")})
        self.check()

    def test_character_sets(self):
        def legacy(path, text, encoding, kind="text/html"):
            self.file(path, text, {"Content-Type": kind}, encoding=encoding)

        self.page("".join(f"<iframe src={number}.html></iframe>" for number in range(1, 5)))
        legacy("/1.html", "<meta charset=iso-8859-1>Été <img src=é.jpg><img src=€.jpg?q=é>"
               "<link rel=stylesheet href=a.css>", "cp1252")
        legacy("/a.css", "body { background: url(ü.png) }", "cp1252", "text/css")
        legacy("/2.html", "<meta charset=utf-8>Ça <img src=//CDN/ç.jpg>", "cp1252",
               "text/html; charset=ISO-8859-1")
        legacy("/3.html", "\ufeffÑu <img src=ñ.jpg><link rel=stylesheet href=b.css>", "utf-8",
               "text/html; charset=ISO-8859-1")
        legacy("/b.css", '@charset "iso-8859-1"; body { background: url(ö.png) }', "cp1252",
               "text/css")
        legacy("/4.html", "<meta charset=shift_jis>表示 <img alt='表'src=//CDN/a.png>", "shift_jis")
        self.pictures(urllib.parse.quote("/é.jpg /ü.png /ñ.jpg /ö.png", "/ "))
        self.pictures("/%E2%82%AC.jpg?q=%E9")
        self.pictures("/%C3%A7.jpg /a.png", self.cdn)
        self.check(says="Été Ça Ñu 表示")

    def test_a_page_in_utf_16(self):
        self.file("/", "\ufeff<p>Été <img src=é.png><img src=SCHEME://CDN/a.png>",
                  encoding="utf-16-le")
        self.pictures("/%C3%A9.png")
        self.pictures("/a.png", self.cdn)
        self.check(says="Été")

    def test_a_page_in_windows_1251(self):
        self.file("/", "<meta charset=windows-1251>Урок <img src=карта.png>", encoding="cp1251")
        self.pictures(urllib.parse.quote("/карта.png"))
        self.check(says="Урок")

    # ---- A part lies past the depth, or on another host

    def test_frames_within_frames(self):
        self.file("/", "<frameset cols=*,*><frame src=menu.html><frame src=//CDN/a/></frameset>")
        self.page("one <iframe src=inner.html></iframe>", "/menu.html")
        self.page("two <img src=a.png>", "/inner.html")
        self.page("three <iframe src=SCHEME://THIRD/embed?id=1></iframe>", "/a/", web=self.cdn)
        self.page("<script src=/player.js></script>", "/embed?id=1", web=self.third)
        self.file("/player.js", "say('four')", web=self.third)
        self.pictures("/a.png")
        self.check(says="one two three four")

    def test_fonts_whose_folder_a_script_names_elsewhere(self):
        self.page("<script src=//CDN/lib/maths.js></script>")
        self.file("/lib/maths.js", """const face = 'url("%%URL%%/Main.woff")'
            const folder = new URL('output/fonts/woff', document.currentScript.src)
            fetch(face.slice(5, -2).replace('%%URL%%', folder)).then(r => r.text()).then(say)""",
                  web=self.cdn)
        self.file("/lib/output/fonts/woff/Main.woff", "letters", web=self.cdn)
        self.check(says="letters")

    def test_a_start_page_that_leads_on(self):
        self.file("/", """<meta content="0;URL='SCHEME://SITE/en/'" http-equiv=Refresh>""",
                  needed=False)
        self.file("/en/", "<p>Wait", {"Refresh": self.spell("0; url=SCHEME://CDN/v2/")},
                  needed=False)
        self.file("/v2/", "<script>onload = () => location.replace('start.html')</script>",
                  web=self.cdn, needed=False)
        self.page("Arrived <img src=a.png>", "/v2/start.html", web=self.cdn)
        self.pictures("/v2/a.png", self.cdn)
        self.check(says="Arrived")

    # ---- Rewriting could break it

    def test_integrity(self):
        script, style = "show('SCHEME://CDN/a.png')", "body { background: url(//CDN/b.png) }"
        module = "show('SCHEME://CDN/c.png')"
        sums = [digest(self.spell(text)) for text in (script, style, module)]
        self.page("""<script src=SCHEME://CDN/a.js crossorigin integrity=%s></script>
            <link INTEGRITY = '%s' crossorigin=anonymous rel=stylesheet href=//CDN/a.css>
            <script type=importmap>{"integrity": {"./b.js": "%s"}}</script>
            <script type=module>import './b.js'</script><p>Write integrity="sha384-x".</p>"""
                  % tuple(sums))
        self.file("/a.js", script, web=self.cdn)
        self.file("/a.css", style, web=self.cdn)
        self.file("/b.js", module)
        self.pictures("/a.png /b.png /c.png", self.cdn)
        self.check()

    def test_a_policy_in_the_page(self):
        self.file("/", """<!doctype html><link rel=icon href=icon.png>
            <meta content="default-src 'self' CDN; upgrade-insecure-requests"
                  http-equiv=content-security-policy>
            <link rel=stylesheet href=SCHEME://CDN/a.css><body><img src=//CDN/a.png>
            <script src=SCHEME://CDN/a.js></script>""".replace(
                "; upgrade-insecure-requests" * (self.SCHEME == "http"), ""))
        self.file("/a.css", "img { width: 50px }", web=self.cdn)
        self.file("/a.js", "document.body.append('Allowed')", web=self.cdn)
        self.pictures("/a.png", self.cdn)
        self.pictures("/icon.png", needed=False)
        self.check(says="Allowed")

    def test_addresses_that_a_script_puts_together(self):
        self.page("""<script>show(location.protocol + '//CDN/a.png')
            show((location.protocol == 'https:' ? 'https:' : 'http:') + '//CDN/c.png')
            show(location.origin + '/d.png'); show(`${location.protocol}//CDN/e.png`)
            show(new URL('SCHEME://CDN/f.png').href)</script>""")
        self.pictures("/a.png /c.png /e.png /f.png", self.cdn)
        self.pictures("/d.png")
        self.check()

    def test_what_only_looks_like_a_reference_stays(self):
        self.page("""<title>SCHEME://SITE/</title><img src=//CDN/a.png>
            <p>See <a href=SCHEME://SITE/>SCHEME://SITE/</a> and SCHEME://THIRD/.</p>
            <pre>&lt;img src="SCHEME://CDN/a.png"&gt; url(//CDN/a.png)</pre>
            <textarea><img src="SCHEME://CDN/a.png"></textarea><input value="SCHEME://CDN/">
            <style>p::after { content: "SCHEME://CDN/" }
                @namespace url(http://www.w3.org/1999/xhtml);</style>
            <link rel=stylesheet href=a.css><b>hidden</b><img src=b.svg>
            <script>document.querySelectorAll('textarea, input').forEach(field => say(field.value))
            say(getComputedStyle(document.querySelector('p'), '::after').content)
            say(document.createElementNS('http://www.w3.org/2000/svg', 'g') instanceof SVGElement)
            say('SCHEME://THIRD/'); say(/^https?:\\/\\//.test('https://'))</script>""")
        self.file("/a.css", "@namespace h url(http://www.w3.org/1999/xhtml); h|b { display: none }")
        self.file("/b.svg", '<svg xmlns="http://www.w3.org/2000/svg" width="30" height="20"/>')
        self.pictures("/a.png", self.cdn)
        self.check(says="true")

    def test_a_script_reads_from_a_second_host_and_makes_its_own_files(self):
        self.page("""<script type=module>
            const answer = await fetch('SCHEME://CDN/data.json'); say(await answer.json())
            const image = new Image; image.crossOrigin = ''; image.src = '//CDN/a.png'
            await image.decode()
            const canvas = document.createElement('canvas')
            canvas.getContext('2d').drawImage(image, 0, 0); show(canvas.toDataURL())
            await WebAssembly.instantiateStreaming(fetch('empty.wasm')); say(eval('"two"'))
            const code = URL.createObjectURL(new Blob(['postMessage("three")']))
            new Worker(code).onmessage = event => say(event.data)</script>""")
        self.file("/data.json", '"one"', web=self.cdn)
        self.file("/empty.wasm", b"\0asm\1\0\0\0", {"Content-Type": "application/wasm"})
        self.pictures("/a.png", self.cdn)
        self.check(says="one two three")

    # ---- The server wants what a browser sends

    def test_a_server_that_is_choosy(self):
        def only_if(web, picture, field, words):
            web.route(urllib.parse.urlsplit(picture.url).path, lambda request: (
                picture(request) if words in (request.headers[field] or "")
                else request.reply(403)))

        self.page("""<img src=a.png><img src=//CDN/b.png><img src=//CDN/moved.png><img src=d.png>
            <link rel=stylesheet href=a.css><script src=a.js></script>""")
        a, d, e, _ = self.pictures("/a.png /d.png /e.png /f.png")
        b, c = self.pictures("/b.png /c.png", self.cdn)
        self.file("/moved.png", "", {"Location": c.url}, self.cdn, False, status=302)
        for web, picture in (self.site, a), (self.cdn, b), (self.cdn, c), (self.site, e):
            only_if(web, picture, "Referer", self.site.url())
        only_if(self.site, d, "Accept", "/")
        packed = {"Content-Encoding": "gzip"}
        self.file("/a.css", gzip.compress(b"body { background: url(e.png) }"), packed)
        self.file("/a.js", gzip.compress(b"show('f.png')"), packed, framing="chunked")
        self.check()

    def test_a_server_that_is_careless(self):
        """What is broken live may be broken offline, and the lesson is complete."""
        self.file("/", HEAD + """<script src=a.js></script><img src=b><img src=lost.png>
            <script src=//THIRD/analytics.js async></script><iframe src=frame></iframe>""",
                  cache_control="no-store", etag=None, modified=None)
        self.file("/a.js", "show('SCHEME://CDN/a.png')", {"Content-Type": "text/plain"})
        self.file("/b", png(5, 5), {"Content-Type": "application/octet-stream"},
                  cache_control="private")
        self.file("/frame", "<html><p>Sniffed <img src=//CDN/c.png>", {"Content-Type": None})
        self.pictures("/a.png /c.png", self.cdn)
        self.check(says="Sniffed")


class OverHttp(Kinds, harness.TestCase):
    SCHEME = "http"


class OverTls(Kinds, harness.TestCase):
    SCHEME = "https"
