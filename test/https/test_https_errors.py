"""Bad certificates, children that die or are missing, and URLs that look like commands."""

import os
import signal

import harness
from harness import faults, wait_until
from harness.surroundings import Surroundings
from harness.tls import UNLISTED, TlsOrigin, TlsTestCase, authority, children, mapped, only_programs

SIZE = 300_000


class Errors(TlsTestCase):
    def assertRefused(self, context, cause, **options):
        origin = self.tls_origin(context=context, **options)
        file = origin.add("/file")
        self.assertPage(self.ann.get(mapped(file.url)), 502, cause)
        self.assertEqual(origin.requests, [])
        origin.context = authority().context()
        self.assertServed(self.bob.get(mapped(file.url)), file, "origin")

    def test_an_expired_certificate(self):
        self.assertRefused(authority().context(days=(-9, -2)), "expired")

    def test_a_certificate_from_the_future_points_at_the_clock(self):
        self.assertRefused(authority().context(days=(2, 9)), "clock")

    def test_a_self_signed_certificate(self):
        self.assertRefused(authority().context(self_signed=True), "self.signed|authority")

    def test_an_unknown_authority(self):
        self.assertRefused(authority("a stranger").context(), "CAFile")

    def test_a_certificate_for_another_name(self):
        for name in "localhost", "127.0.0.1":
            self.assertRefused(authority().context("DNS:other.test"), "name|mismatch", name=name)

    def test_a_closed_port(self):
        self.web.stop()
        self.assertPage(self.ann.get(mapped(self.web.url())), 502, "(?i)refused|connect")

    def test_a_server_without_tls(self):
        plain = self.origin()
        plain._serve = lambda wire, _: (wire.send("HTTP/1.1 400 Bad Request\r\n\r\n"), wire.close())
        self.assertPage(self.ann.get(f"/https/{plain.authority}/"), 502, "No secure connection")

    def test_a_body_that_is_always_cut_is_an_error_and_spoils_nothing(self):
        file = self.web.add("/file", size=SIZE, ranges=False)
        cut = file.cut(at=SIZE // 2, times=1000)
        with self.assertRaises((harness.CutShort, ConnectionError)):
            self.ann.get(mapped(file.url))
        cut.times = 0
        for node in self.bob, self.ann:
            self.assertServed(node.get(mapped(file.url)), file)

    def test_a_path_and_a_header_arrive_byte_for_byte(self):
        self.web.route("*", lambda request: request.reply(body=request.target))
        for text in "$(>ran)", "`>ran`;>ran", "{a,b}[1-3]", '"-o"ran', "a\\n\\", "%0d%0aX", "@ran":
            response = self.ann.get(mapped(self.web.url(f"/{text}?{text}")), {"X-Note": text})
            self.assertServed(response, f"/{text}?{text}".encode())
            self.assertEqual(self.web.requests[-1].headers["X-Note"], text)
        self.assertEqual(list(self.ann.folder.rglob("ran")), [])


@harness.only_on(*harness.LINUX)
class ErrorsWithCurl(Errors):
    PROGRAMS = ["curl"]


@harness.only_on(*harness.LINUX)
class Children(harness.TestCase):
    def setUp(self):
        self.web = self.own(TlsOrigin())
        self.settings = {"CAFile": authority().file, "HTTPSHosts": "localhost"}

    def stand_in(self, script):
        """The environment of a node whose openssl is this script."""
        folder = self.folder()
        (folder / "openssl").write_text(f"#!/bin/sh\n{script}\n")
        (folder / "openssl").chmod(0o755)
        return {"PATH": folder}

    def test_one_that_dies_in_mid_file_is_replaced(self):
        node, file = self.node(**self.settings), self.web.add("/file", size=SIZE)
        file.hold(at=SIZE // 2, times=1)
        response = node.open(mapped(file.url))
        response.wait_for(SIZE // 4)
        [child] = children(node)
        os.kill(child, signal.SIGKILL)
        self.assertServed(response, file)
        wait_until(lambda: child not in children(node), "the node to wait for its child")

    def test_one_that_dies_cuts_a_body_that_would_end_with_the_connection(self):
        node, file = self.node(**self.settings), self.web.add("/file", size=SIZE, framing="close")
        file.hold(at=SIZE // 2)
        response = node.open(mapped(file.url))
        response.wait_for(SIZE // 4)
        os.kill(*children(node), signal.SIGKILL)
        with self.assertRaises((harness.CutShort, ConnectionError)):
            response.body

    def test_requests_wait_for_one_in_order(self):
        node = self.node(**self.settings)
        files = [self.own(TlsOrigin()).add("/file") for _ in range(24)]
        gates, responses = [file.hold() for file in files], []
        for number, file in enumerate(files):
            responses.append(harness.background(node.get, mapped(file.url)))
            if number < 16:
                gates[number].wait_for_arrival()
            wait_until(lambda: file.url in str(faults.report(node, "searches")), "it to be asked")

        for gate in gates[:3]:  # not just one, since neighbours may have raced to the queue
            gate.open()
        gates[16].wait_for_arrival()
        self.assertEqual(gates[-1].arrivals, 0)
        for file in files:
            file.release()
        for file, response in zip(files, responses):
            self.assertServed(response.result(), file)

    def test_one_that_always_dies_is_named(self):
        node = self.node(env=self.stand_in("kill -KILL $$"), **self.settings)
        response = node.get(mapped(self.web.url()))
        self.assertEqual(response.status, 502)
        self.assertIn("TLS program died", response.text)

    def test_their_number_is_capped_and_they_end_with_the_node(self):
        node = self.node(**self.settings)
        for _ in range(24):
            file = self.own(TlsOrigin()).add("/file")
            self.assertServed(node.get(mapped(file.url)), file)
        started = children(node)
        self.assertLessEqual(len(started), 16)
        node.kill()
        wait_until(lambda: not any(os.path.exists(f"/proc/{pid}/fd/0") for pid in started),
                   "the children to end")

    def test_a_child_inherits_no_socket_or_file_of_the_node(self):
        node, file = self.node(**self.settings), self.web.add("/file")
        self.assertServed(node.get(mapped(file.url)), file)
        [child] = children(node)
        self.assertEqual(len(os.listdir(f"/proc/{child}/fd")), 5)  # four, and the connection

    def test_a_host_that_is_no_name_starts_nothing(self):
        log = self.folder() / "arguments"
        node = self.node(env=self.stand_in(f'echo "$@" >>{log}'), **self.settings)
        for host in ("-help", "-x:1", "a;b", "$(a)", "`a`", "a%20-help", "a%0Ab", "a%00b", "a'b",
                     "unix:a", "a@localhost", "localhost:0", "localhost:65536", "localhost:1:2"):
            self.assertIn(node.get(f"/https/{host}/file").status, (400, 404), host)
        self.assertNotIn("-connect", log.read_text() if log.exists() else "")

    def test_cafile_adds_to_the_systems_authorities(self):
        system, stranger = self.folder(), authority("a stranger")
        (system / "stranger.pem").write_bytes(stranger.file.read_bytes())
        harness.run("openssl", "rehash", system)
        node = self.node(env={"SSL_CERT_DIR": system}, **self.settings)
        for origin in self.web, self.own(TlsOrigin(context=stranger.context())):
            file = origin.add("/file")
            self.assertServed(node.get(mapped(file.url)), file)

    def test_cafile_adds_to_a_system_that_has_one_bundle_and_no_folder(self):
        stranger = authority("a stranger")
        for program in "openssl", "curl":
            node = self.node(env={**only_programs(self.folder(), program),
                                  "SSL_CERT_FILE": stranger.file, "SSL_CERT_DIR": self.folder()},
                             **self.settings)
            for origin in self.web, self.own(TlsOrigin(context=stranger.context())):
                file = origin.add("/file")
                self.assertServed(node.get(mapped(file.url)), file)

    @harness.only_on(*harness.NATIVE)
    def test_a_first_address_that_swallows_packets_does_not_hide_the_second(self):
        lan, world = self.lan(), Surroundings(self.folder())
        desk, dead, live = (lan.host() for _ in range(3))
        desk.configure(f"neighbour add {dead.ip} lladdr 02:00:00:00:00:01 dev eth0 nud permanent")
        world.set_name("mirror.test", dead.ip, live.ip)
        web = self.own(TlsOrigin(live, "mirror.test", authority().context("DNS:mirror.test")))
        for program in "openssl", "curl":
            node = self.node(desk, env={**world.env, **only_programs(self.folder(), program)},
                             **self.settings)
            file = web.add(f"/{program}")
            self.assertServed(node.get(mapped(file.url)), file)
            node.stop()

    def test_curl_heeds_neither_its_own_settings_nor_a_proxy_variable(self):
        proxy = self.origin()
        node = self.node(env={**only_programs(self.folder(), "curl"), "https_proxy": proxy.url()},
                         **self.settings)
        (node.home / ".curlrc").write_text("insecure\n")
        file = self.own(TlsOrigin(context=authority().context(self_signed=True))).add("/file")
        self.assertEqual(node.get(mapped(file.url)).status, 502)
        self.assertEqual((file.requests, proxy.requests), ([], []))

    def test_without_any_the_room_still_serves_and_the_rest_is_redirected(self):
        room = self.room(1, **self.settings)
        old = room.add(env=only_programs(self.folder()))
        held, other = self.web.add("/held", size=SIZE), self.web.add("/other?a=1")
        room[0].get(mapped(held.url))
        faults.settle(room[0])
        self.assertServed(old.get(mapped(held.url)), held, "peer")
        for url in other.url, self.own(TlsOrigin(ip=UNLISTED)).url():
            response = old.get(mapped(url))
            self.assertEqual((response.status, response.headers["Location"]), (307, url))

    def test_a_name_that_is_unknown(self):
        host = self.lan().host()
        for program in "openssl", "curl":
            node = self.node(host, env=only_programs(self.folder(), program), **self.settings)
            response = node.get("/https/nowhere.test/file")
            self.assertEqual(response.status, 502)
            self.assertRegex(response.text, "resol|look.?up|DNS|find")
            node.stop()

    @harness.only_on("native")
    def test_a_server_whose_packets_vanish(self):
        """SilenceTimeOut is beyond the test's patience, and so are the system's own attempts."""
        lan = self.lan()
        node, void = self.node(lan.host(), **self.settings), lan.host()
        void.filter("table ip void { chain input { type filter hook input priority 0; drop; }; }")
        with node.client() as client:
            client.socket.settimeout(60)
            self.assertEqual(client.request("GET", f"/pypi/{void.ip}/simple/").status, 504)
