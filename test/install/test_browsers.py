"""After `install`, every user's browser uses the node, and goes direct when that is stopped."""

import json

import harness
from harness import need
from installing import DEBIAN, Story

BUILDS = harness.NATIVE

CHROMIUM = "etc/chromium/policies/managed"
FIREFOX = "etc/firefox/policies/policies.json"


class Policies(Story):
    def test_each_of_the_chromium_family_has_one_that_all_can_read(self):
        before = self.system(DEBIAN)
        self.do("install", "-o", "HTTPPort=4000")
        for folder in "chromium", "chromium-browser", "opt/chrome", "opt/edge":
            name = f"etc/{folder}/policies/managed/p2pcache.json"
            self.assertEqual(json.loads(self.read(name))["ProxySettings"],
                             {"ProxyMode": "pac_script",
                              "ProxyPacUrl": "http://127.0.0.1:4000/proxy.pac"})
            self.assertEqual(self.mode(name), 0o644)
        self.assertUninstalls(before)

    def test_the_schools_own_proxy_policy_is_not_overruled(self):
        self.system({**DEBIAN, f"{CHROMIUM}/filter.json":
                     '{"ProxyMode": "pac_script", "ProxyPacUrl": "http://127.0.0.9/filter.pac"}'})
        self.assertIn(CHROMIUM, self.do("install").stdout)
        self.assertFalse((self.root / CHROMIUM / "p2pcache.json").exists())

    def test_the_script_lets_only_loopback_addresses_by(self):
        script = self.node().get("/proxy.pac").text
        hosts = ["localhost", "127.0.0.1", "127.school.example", "127.0.0.1.example", "intranet"]
        answers = harness.run(need("node", "nodejs"), input=f"""{script}
            const shExpMatch = (text, pattern) =>
                RegExp("^" + pattern.replaceAll(".", "[.]").replaceAll("*", ".*") + "$").test(text);
            for (const host of {json.dumps(hosts)})
                console.log(FindProxyForURL("http://" + host + "/", host).split(" ")[0]);""").stdout
        self.assertEqual(answers.split(), ["DIRECT"] * 2 + ["PROXY"] * 3)


class RealBrowsers(Story):
    """Each runs on a Lan that leads nowhere, and sees the scratch system's /etc over the real."""

    def setUp(self):
        super().setUp()
        self.root, net = self.folder(), self.lan()
        self.web, self.machine = self.origin(net.host()), self.node(net.host())

    def install(self, files):
        self.system(files)
        self.do("install")
        self.assertEqual({name: self.read(name) for name in files}, files)

    def visit(self, *browser):
        """Has it open a new page, and returns that."""
        page = self.web.add(f"/{len(self.web.requests)}", "hello",
                            headers={"Content-Type": "text/html"})
        home = self.folder()
        self.machine.host.run(
            need("unshare", "util-linux"), "--mount", "sh", "-c",
            'mount -t overlay overlay -o "lowerdir=$0:/etc" /etc && exec "$@"', self.root / "etc",
            *browser, page.url, env={"HOME": home}, cwd=home, timeout_s=240)
        return page

    def assertFollowsTheNode(self, *browser):
        page = self.visit(*browser)
        self.assertServed(self.machine.get(page.url), page, "local")
        self.machine.stop()
        self.assertTrue(self.visit(*browser).requests)

    def test_chromium(self):
        self.install({f"{CHROMIUM}/school.json": '{"TranslateEnabled": false}'})
        self.assertFollowsTheNode(need("chromium"), "--headless", "--no-sandbox", "--disable-gpu",
                                  "--disable-background-networking", "--dump-dom")

    def test_firefox_beside_the_schools_policies(self):
        self.install({FIREFOX: '{"policies": {"DisableTelemetry": true}}'})
        self.assertFollowsTheNode(need("firefox-esr"), "--headless", "--screenshot", "page.png")
