"""What a pupil sees when a site cannot be had, in browsers that use the node through proxy.pac."""

import harness
from harness.browser import Browser
from harness.firefox import Firefox
from harness.tls import TlsOrigin


class Tools(harness.TestCase):
    def test_only_a_browser_gets_html_and_the_address_stays_text(self):
        node, url = self.node(), f"http://127.0.0.1:{self.port()}/<xmp>"
        self.assertRegex(node.get(url).headers["Content-Type"], "^text/plain")
        page = node.get(url, {"Accept": "text/html,*/*"})
        self.assertEqual(page.status, 502)
        self.assertRegex(page.headers["Content-Type"], "^text/html")
        self.assertIn(node.url("/shelf"), page.text)
        self.assertNotIn("<xmp>", page.text)


class Browsers(harness.TestCase):
    """Each runs on a Lan that leads nowhere."""

    BUILDS = harness.NATIVE

    def setUp(self):
        net = self.lan()
        server = net.host()
        self.web, self.secure = self.origin(server), self.own(TlsOrigin(server))
        self.machine = self.node(net.host(), Offline=True)
        self.script = self.machine.url("/proxy.pac")

    def assertExplains(self, browser, name):
        browser.load(self.web.url())
        self.assertIn("The Internet is switched off", browser.text)
        browser.keep_picture(f"offline-{name}")
        browser.follow("a[href$='/shelf']")
        self.assertIn("Lessons in this room", browser.text)

        # No browser shows a proxy's answer to CONNECT. It must not go round the node, though.
        with self.assertRaisesRegex(AssertionError, "TUNNEL_CONNECTION_FAILED|ERROR_PROXY_"):
            browser.load(self.secure.url())
        self.assertEqual(self.web.requests, [])

    def test_chromium(self):
        flags = [f"--proxy-pac-url={self.script}"]
        self.assertExplains(self.own(Browser(self.folder(), flags=flags, host=self.machine.host)),
                            "chromium")

    def test_firefox(self):
        profile = self.folder()
        (profile / "user.js").write_text(f"""user_pref("network.proxy.type", 2);
            user_pref("network.proxy.autoconfig_url", "{self.script}");\n""")
        self.assertExplains(self.own(Firefox(profile, self.machine.host)), "firefox")
