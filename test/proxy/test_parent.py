"""ParentProxy, against a real Squid that filters and asks for a password."""

import base64
import os

import harness
from harness.pair import PairTestCase

PASSWORD = "p@ss:word"

SQUID_CONF = """
http_port 127.0.0.1:{port}
visible_hostname filter
pid_filename none
cache deny all
cache_log /dev/null
access_log none
netdb_filename none
pinger_enable off
shutdown_lifetime 0 seconds
dns_nameservers 127.0.0.1
hosts_file {folder}/hosts
auth_param basic program /usr/lib/squid/basic_ncsa_auth {folder}/passwords
auth_param basic children 1
acl pupils proxy_auth REQUIRED
acl games urlpath_regex ^/games
http_access deny !pupils
http_access deny games
http_access allow all
"""


class BehindSquid(PairTestCase):
    """Only Squid knows the name outside.test. Ann and Bob have the password, and Eve has none."""

    @classmethod
    def setUpClass(cls):
        squid = harness.need("squid")
        lab = harness.Lab()
        cls.addClassCleanup(lab.close)
        folder, port = lab.folder(), lab.port()
        os.chmod(folder, 0o755)
        hashed = harness.run(harness.need("openssl"), "passwd", "-apr1", PASSWORD).stdout
        (folder / "passwords").write_text(f"pupil:{hashed}")
        (folder / "hosts").write_text("127.0.0.1 outside.test\n")
        (folder / "squid.conf").write_text(SQUID_CONF.format(folder=folder, port=port))
        lab.server(squid, "-N", "-n", f"test{port}", "-f", folder / "squid.conf", port=port)
        cls.parent = f"127.0.0.1:{port}"
        cls.SETTINGS = {"ParentProxy": f"pupil:{PASSWORD}@{cls.parent}"}
        super().setUpClass()
        cls.eve = lab.node(ParentProxy=f"http://{cls.parent}/")

    def outside(self, path):
        return f"http://outside.test:{self.web.port}{path}"

    def set(self, node, name, value):
        node.cli("set", name, value)
        self.addCleanup(node.cli, "set", name, node.settings.get(name, ""))

    def test_a_file_passes_the_filter_once_and_the_password_stops_there(self):
        file = self.web.add("/g++%2B", size=200_000)
        self.assertServed(self.ann.get(self.outside("/g++%2B")), file, "origin")
        self.assertServed(self.bob.get(self.outside("/g++%2B")), file, "peer")
        [request] = file.requests
        self.assertRegex(request.headers["Via"], r"^1\.1 filter [^,]+$")
        self.assertNotIn("Proxy-Authorization", request.headers)

    def test_validations_ranges_and_uploads_pass(self):
        stale, film = self.add_stale("/stale"), self.web.add("/film", size=200_000)
        for node in self.ann, self.bob:
            self.assertServed(node.get(self.outside("/stale")), stale)
            response = node.get(self.outside("/film"), {"Range": "bytes=100000-100009"})
            self.assertServed(response, film, span=range(100_000, 100_010))
        self.assertStatuses(stale, 200, 304)
        self.assertStatuses(film, 206)
        self.ann.request("POST", self.outside("/film"), body=film.body)
        self.assertEqual(film.requests[-1].body, film.body)

    def test_a_tunnel_goes_through_it(self):
        file, client = self.web.add("/file", size=200_000), self.ann.client()
        self.assertEqual(client.tunnel(f"outside.test:{self.web.port}").status, 200)
        self.assertServed(client.get("/file"), file)

    def test_its_refusals_are_passed_on_and_not_kept(self):
        for node in self.ann, self.bob:
            response = node.get(self.outside("/games/tetris.exe"))
            self.assertEqual((response.status, response.hit), (403, False))
        self.assertEqual(self.ann.client().tunnel(f"outside.test:{self.port()}").status, 503)
        self.assertEqual(self.web.requests, [])

    def test_a_wrong_password_is_named_and_not_shown(self):
        self.set(self.eve, "ParentProxy", f"pupil:guess@{self.parent}")
        for response in self.eve.get(self.outside("/")), self.eve.client().tunnel("outside.test:1"):
            self.assertPage(response, 502, "refused the user name and password")
        self.assertNotIn("guess", self.eve.cli("set").stdout + self.eve.output)

    def test_without_a_password_of_its_own_the_node_lets_the_client_log_in(self):
        file = self.web.add("/file")
        secret = base64.b64encode(f"pupil:{PASSWORD}".encode()).decode()
        for method, target in ("GET", self.outside("/file")), ("CONNECT", self.web.authority):
            response = self.eve.client().open(target, method=method)
            self.assertEqual(response.status, 407)
            self.assertRegex(response.headers["Proxy-Authenticate"], "^Basic ")
            client = self.eve.client()
            response = client.open(target, {"Proxy-Authorization": f"Basic {secret}"}, method)
            self.assertServed(response if method == "GET" else client.get("/file"), file)

    def test_the_bypass_list(self):
        file = self.web.add("/file", cache_control="no-store")
        for bypass, host, direct in [("intranet, 127.0.0.0/8", "127.0.0.1", True),
                                     ("10.0.0.0/8", "127.0.0.1", False),
                                     (".school.localhost", "www.school.localhost", True),
                                     ("school.localhost", "preschool.localhost", False)]:
            self.set(self.eve, "ParentBypass", bypass)
            authority = f"{host}:{self.web.port}"
            for response in (self.eve.get(f"http://{authority}/file"),
                             self.eve.client().tunnel(authority)):
                self.assertEqual(response.status, 200 if direct else 407, (bypass, response))
        self.assertStatuses(file, 200, 200)

    def test_when_it_cannot_reach_the_origin_the_room_is_offline(self):
        file = self.add_stale("/file")
        self.ann.get(self.outside("/file"))
        self.web.stop()
        response = self.bob.get(self.outside("/file"))
        self.assertServed(response, file, "peer")
        self.assertIn("offline", response.cache_status)


class OtherParents(harness.TestCase):
    def test_a_dead_parent_is_named_and_never_gone_round(self):
        web, node = self.origin(), self.node(ParentProxy=f"127.0.0.1:{self.port()}")
        for response in node.get(web.url()), node.client().tunnel(web.authority):
            self.assertEqual(response.status, 502)
            self.assertIn("Cannot connect to the parent proxy", response.text)
        self.assertEqual(web.connections, 0)

    def test_a_loop_of_parents_is_one_quick_error(self):
        web, (ann, bob) = self.origin(), self.room(2)
        bob.cli("set", "ParentProxy", ann.url())
        for parent in ann, bob:
            ann.cli("set", "ParentProxy", parent.url())
            with ann.client(timeout_s=8) as client:  # less than a node waits for its own line
                self.assertEqual(client.get(web.url(f"/{parent.address}")).status, 508)
            self.assertEqual(ann.client().tunnel(web.authority).status, 508)
        self.assertEqual(web.connections, 0)

    def test_a_parent_in_the_room_does_not_wait_in_line_behind_its_child(self):
        file, (ann, bob) = self.origin().add("/file"), self.room(2)
        ann.cli("set", "ParentProxy", bob.url())
        with ann.client(timeout_s=8) as client:
            self.assertServed(client.get(file.url), file, "origin")
        self.assertServed(bob.get(file.url), file, "local")

    def test_a_login_to_the_parent_stays_with_its_client(self):
        logins = {}

        def filter_with_ntlm(request):
            if name := request.headers["Proxy-Authorization"]:
                logins[request.connection] = name
            if request.connection in logins:
                request.reply(200, {"Cache-Control": "no-store"}, logins[request.connection])
            else:
                request.reply(407, {"Proxy-Authenticate": "NTLM"})

        parent = self.origin()
        parent.route("*", filter_with_ntlm)
        node = self.node(ParentProxy=parent.authority)
        clients = {f"NTLM {name}": node.client() for name in ("amy", "ben")}
        for login, client in clients.items():
            self.assertEqual(client.get("http://outside.test/").status, 407)
            client.get("http://outside.test/", {"Proxy-Authorization": login})
        self.assertEqual(node.get("http://outside.test/").status, 407)
        for login, client in clients.items():
            self.assertEqual(client.get("http://outside.test/").text, login)
