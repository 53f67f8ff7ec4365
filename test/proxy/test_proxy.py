"""Being a forward proxy: versions, connections, framing, methods, tunnels and error pages."""

import gzip
import math
import socket
import threading

import harness
from harness.pair import PairTestCase
from harness.surroundings import Surroundings
from harness.wire import chunk


def echo_body(request):
    request.reply(200, {"X-Method": request.method}, request.body)


def echo_stream(request):
    """Switches protocols, speaks first, and sends back all that comes."""
    request.send_head(101, {"Upgrade": "websocket", "Connection": "Upgrade"})
    request.keep_alive = False
    request.wire.send("hello")
    while data := request.wire.receive():
        request.wire.send(data)
    request.wire.send("goodbye")


class ProxyTestCase(PairTestCase):
    def say(self, text):
        """A connection to a node, on which these bytes have been sent."""
        client = self.ann.client()
        client.send(text)
        return client

    def answer_with(self, text):
        """The URL of an origin that sends these bytes and hangs up."""
        def handler(request):
            request.keep_alive = False
            request.wire.send(text)

        path = f"/raw{len(self.web.requests)}"
        self.web.route(path, handler)
        return self.web.url(path)


class Connections(ProxyTestCase):
    def test_both_sides_are_kept_alive(self):
        client = self.ann.client()
        for number, directives in enumerate(["max-age=60", "no-store"] * 2):
            file = self.web.add(f"/{number}", cache_control=directives)
            self.assertServed(client.get(file.url), file)
        # The origin's connection is put aside just after the answer, so one request may miss it.
        for number in range(20):
            self.assertEqual(client.get(self.web.url(f"/missing{number}")).status, 404)
        self.assertLessEqual(self.web.connections, 4)

    def test_a_client_that_says_close_is_closed(self):
        file = self.web.add("/file")
        for source in "origin", "local":
            response = self.ann.open(file.url, {"Connection": "close"})
            self.assertServed(response, file, source)
            self.assertEqual(response.headers["Connection"], "close")
            self.assertTrue(response.wire.at_end())

    def test_an_http_1_0_client_gets_no_chunks_and_no_keep_alive(self):
        for directives in "max-age=60", "no-store":
            file = self.web.add(f"/{directives}", size=100_000, framing="chunked",
                                cache_control=directives)
            client = self.say(f"GET {file.url} HTTP/1.0\r\nConnection: keep-alive\r\n\r\n")
            response = client.response()
            self.assertNotIn("Transfer-Encoding", response.headers)
            self.assertServed(response, file)
            self.assertTrue(client.at_end())
            self.assertEqual(file.requests[0].version, "HTTP/1.1")

    def test_an_http_1_0_origin_does_not_cost_the_client_its_connection(self):
        client = self.ann.client()
        for _ in range(2):
            response = client.get(self.answer_with("HTTP/1.0 200 OK\r\n\r\nold times"))
            self.assertServed(response, b"old times")
            self.assertEqual(response.version, "HTTP/1.1")
            self.assertRegex(response.headers["Via"], r"^1\.0 ")
            self.assertIn("Date", response.headers)

    def test_via_on_a_stored_answer_has_the_origins_version(self):
        url = self.answer_with("HTTP/1.0 200 OK\r\nCache-Control: max-age=60\r\n"
                               "Content-Length: 3\r\n\r\nold")
        for source in "origin", "local":
            response = self.ann.get(url)
            self.assertServed(response, b"old", source)
            self.assertEqual(response.version, "HTTP/1.1")
            self.assertRegex(response.headers["Via"], r"^1\.0 ")

    def test_a_kept_connection_that_dies_is_retried_for_get_but_not_for_post(self):
        used = set()

        def once_a_connection(request):
            request.keep_alive = request.connection not in used
            used.add(request.connection)
            if request.keep_alive:
                request.reply(body=b"fine")

        self.web.route("*", once_a_connection)
        client = self.ann.client()
        for _ in range(5):
            self.assertServed(client.get(self.web.url()), b"fine")
        statuses = [client.request("POST", self.web.url(), body="").status for _ in range(4)]
        self.assertLessEqual(set(statuses), {200, 502})
        self.assertEqual(sum(request.method == "POST" for request in self.web.requests), 4)

    def test_ten_pipelined_requests_get_ten_answers_in_order(self):
        files = [self.web.add(f"/{number}", size=30_000 * number,
                              cache_control="no-store" if number % 4 == 3 else "max-age=60",
                              framing=("length", "chunked", "close")[number % 3])
                 for number in range(10)]
        for node, numbers in (self.ann, (1, 4, 8)), (self.bob, (2, 6)):
            for number in numbers:
                node.get(files[number].url)
        gate = files[0].hold()
        client = self.ann.client()
        for file in files:
            client.ask(file.url)
        client.shutdown()
        gate.open()
        for file in files:
            self.assertServed(client.response(), file)
        self.assertTrue(client.at_end())
        self.assertEqual([len(file.requests) for file in files], [1] * 10)

    def test_a_request_may_come_byte_by_byte_after_blank_lines(self):
        file = self.web.add("/file")
        client = self.ann.client()
        for character in f"\r\n\r\nGET {file.url} HTTP/1.1\nHost: x\n\n":
            client.send(character)
        self.assertServed(client.response(), file)

    def test_ntlm_and_negotiate_keep_a_connection_to_one_client(self):
        logins = {}

        def intranet(request):
            scheme, _, name = (request.headers["Authorization"] or "").partition(" ")
            if name and name != "hello":
                logins[request.connection] = name
            if request.connection in logins:
                request.reply(200, {"Cache-Control": "max-age=60"}, logins[request.connection])
            else:
                request.reply(401, {"WWW-Authenticate": scheme or "NTLM"})

        self.web.route("*", intranet)
        url = self.web.url("/marks")
        for scheme in "NTLM", "Negotiate":
            clients = {name: self.ann.client() for name in ("amy", "ben")}
            for client in clients.values():
                self.assertEqual(client.get(url, {"Authorization": f"{scheme} hello"}).status, 401)
            greeted = [request.connection for request in self.web.requests[-2:]]
            for name, client in clients.items():
                self.assertEqual(client.get(url, {"Authorization": f"{scheme} {name}"}).text, name)
            self.assertEqual([logins.get(connection) for connection in greeted], list(clients))
            for node in self.ann, self.bob:
                self.assertEqual(node.get(url).status, 401)
            for name, client in clients.items():
                self.assertEqual(client.get(url).text, name)


class Messages(ProxyTestCase):
    def test_every_method_passes_with_its_body(self):
        self.web.route("*", echo_body)
        client = self.ann.client()
        for method in "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND", "GET", "BREW":
            body = harness.Seeded(70_000, method)
            response = client.request(method, self.web.url(), body=body)
            self.assertServed(response, body)
            self.assertEqual(response.headers["X-Method"], method)

    def test_a_chunked_upload_passes_and_the_next_request_follows_it(self):
        self.web.route("*", echo_body)
        body = harness.Seeded(200_000)
        client = self.ann.client()
        client.ask(self.web.url(), {"Transfer-Encoding": "chunked"}, "POST")
        client.send(b"1;note=x\r\n" + body[:1] + b"\r\n" + chunk(body[1:]))
        client.send("0\r\nSum: 1\r\n\r\n")
        client.ask(self.web.url(), method="PUT", body="next")
        self.assertServed(client.response(), body)
        self.assertServed(client.response(), b"next")

    def test_a_body_streams_before_it_has_ended(self):
        for framing in "length", "chunked", "close":
            for directives in "max-age=60", "no-store":
                file = self.web.add(f"/{framing}/{directives}", size=100_000, framing=framing,
                                    cache_control=directives)
                gate = file.hold(at=10)
                response = self.ann.open(file.url)
                self.assertEqual(response.wait_for(10), file.body[:10])
                gate.open()
                self.assertServed(response, file)

    def test_answers_without_a_body_do_not_hold_up_the_connection(self):
        file, client = self.web.add("/file"), self.ann.client()
        self.assertEqual(client.request("HEAD", file.url).headers["Content-Length"], "1000")
        self.assertEqual(client.get(file.url, {"If-None-Match": '"v1"'}).status, 304)
        self.assertEqual(client.get(self.web.add("/nothing", status=204).url).status, 204)
        self.assertServed(client.get(self.web.add("/empty", b"").url), b"")
        self.assertServed(client.get(file.url), file)

    def test_a_repeated_if_modified_since_is_ignored(self):
        file = self.web.add("/file")
        since = [("If-Modified-Since", "Fri, 01 Jan 2100 00:00:00 GMT")]
        self.assertServed(self.ann.get(file.url), file)
        self.assertEqual(self.ann.get(file.url, since).status, 304)
        self.assertServed(self.ann.get(file.url, since * 2), file, "local")

    def test_hop_by_hop_fields_stop_and_all_others_pass(self):
        hop = {"Connection": "X-Hop", "X-Hop": "1", "Keep-Alive": "timeout=5"}
        file = self.web.add("/file", headers=[*hop.items(), ("X-New", "a"), ("X-New", "b")])
        asked = {**hop, "Proxy-Connection": "keep-alive", "TE": "trailers", "X-New": "caf\xe9",
                 "Proxy-Authorization": "Basic eDp5", "Host": "elsewhere.test", "Via": "1.0 fred"}
        for node in self.ann, self.ann, self.bob:
            headers = node.get(file.url, asked).headers
            self.assertEqual(headers.all("X-New"), ["a", "b"])
            self.assertFalse([name for name in hop if name in headers])
            self.assertRegex(headers["Via"], r"^1\.1 [^,]+$")
        seen = file.requests[0].headers
        self.assertEqual({name for name, _ in seen.items()}, {"Host", "X-New", "Via"})
        self.assertEqual((seen["Host"], seen["X-New"]), (self.web.authority, "caf\xe9"))
        self.assertEqual(seen.all("Via"), ["1.0 fred"])

    def test_a_path_reaches_the_origin_byte_for_byte(self):
        self.web.route("*", lambda request: request.reply(
            200, {"Cache-Control": "max-age=60"}, request.target))
        paths = ["/g++", "/g%2B%2B", "/g%2b%2b", "/~ann", "/%7Eann", "/a//b", "/a/b", "//a/b",
                 "/a/./b", "/a/c/../b", "/a", "/a?", "/A", "/a?b=c+d%20e", "/caf\xe9", "/a%",
                 "/[|]"]
        for node in self.ann, self.bob:
            for path in paths:
                self.assertEqual(node.get(self.web.url(path)).body, path.encode("latin-1"))
        self.assertEqual([request.target for request in self.web.requests], paths)
        self.assertEqual(self.ann.get(self.web.url("")).text, "/")
        self.assertEqual(self.ann.get(self.web.url("?q")).text, "/?q")

    def test_options_and_max_forwards(self):
        self.web.route("*", lambda request: request.reply())
        for hops in 0, 3:
            response = self.ann.request("OPTIONS", self.web.url(""), {"Max-Forwards": hops})
            self.assertEqual(response.status, 200)
        self.assertEqual([(request.target, request.headers["Max-Forwards"])
                          for request in self.web.requests], [("*", "2")])

    def test_a_trace_that_may_go_no_further_comes_back_without_its_secrets(self):
        response = self.ann.request("TRACE", self.web.url(), {"Max-Forwards": 0, "Cookie": "id=1"})
        self.assertEqual(response.text, f"TRACE {self.web.url()} HTTP/1.1\r\n"
                                        f"Host: {self.web.authority}\r\nMax-Forwards: 0\r\n\r\n")
        self.assertEqual(self.web.requests, [])

    def test_an_upload_waits_for_100_continue(self):
        self.web.route("*", echo_body)
        client = self.ann.client()
        client.ask(self.web.url(), {"Expect": "100-continue", "Content-Length": 5}, "PUT")
        interim = client.response(interim=True)
        self.assertEqual(interim.status, 100)
        self.assertIn("Via", interim.headers)
        self.assertIn("Date", interim.headers)
        client.send("essay")
        self.assertServed(client.response(), b"essay")

    def test_the_expectation_of_an_http_1_0_client_is_ignored(self):
        self.web.route("*", echo_body)
        client = self.say(f"PUT {self.web.url()} HTTP/1.0\r\nExpect: 100-continue\r\n"
                          "Content-Length: 5\r\n\r\nessay")
        self.assertServed(client.response(), b"essay")
        self.assertNotIn("Expect", self.web.requests[0].headers)

    def test_the_nodes_own_forms_send_100_continue(self):
        client = self.say("POST /purge HTTP/1.1\r\nHost: %s:%d\r\nExpect: 100-continue\r\n"
                          "Content-Length: 5\r\n\r\n" % self.ann.http_address)
        self.assertEqual(client.response(interim=True).status, 100)
        client.send("url=x")
        self.assertPage(client.response(), 403, "may change it")

    def test_an_http_1_0_client_gets_no_interim_answer(self):
        url = self.answer_with("HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 200 OK\r\n\r\npage")
        self.assertServed(self.say(f"GET {url} HTTP/1.0\r\n\r\n").response(interim=True), b"page")

    def test_an_answer_before_the_upload_has_ended_is_seen(self):
        seen = threading.Event()
        self.addCleanup(seen.set)

        def refuse(request):
            request.keep_alive = False
            request.reply(413, body=b"too large")
            seen.wait()

        self.web.route("*", refuse)
        for expect, sent in ("100-continue", 0), (None, 10), (None, 20_000_000):
            client = self.ann.client()
            client.ask(self.web.url(), {"Expect": expect, "Content-Length": 10**10}, "PUT")
            harness.background(client.send, bytes(sent))
            response = client.response()
            self.assertEqual((response.status, response.text), (413, "too large"))
            self.assertEqual(response.headers["Connection"], "close")

    def test_60_kb_of_headers_pass_and_are_shared(self):
        large = [(f"X-{number}", "x" * 990) for number in range(60)]
        file = self.web.add("/file", headers=large)
        for node, source in (self.ann, "origin"), (self.ann, "local"), (self.bob, "peer"):
            response = node.get(file.url, large)
            self.assertServed(response, file, source)
            self.assertLessEqual(set(large), set(response.headers.items()))
        self.assertLessEqual(set(large), set(file.requests[0].headers.items()))

    def test_an_untidy_answer_is_tidied(self):
        response = self.ann.get(self.answer_with(
            "HTTP/1.1 200\nX-Folded: a\r\n\tb\r\nX-Spaced : c\nContent-Length: 99\r\n"
            "Transfer-Encoding: Chunked\r\n\r\n2;x\r\nok\r\n0\r\nX-Trailer: d\r\n\r\n"))
        self.assertServed(response, b"ok")
        self.assertEqual(response.headers["X-Folded"].split(), ["a", "b"])
        self.assertEqual(response.headers["X-Spaced"], "c")
        self.assertNotIn("Content-Length", response.headers)
        self.assertNotIn("X-Trailer", response.headers)

    def test_bytes_after_an_answer_are_not_the_next_answer(self):
        def overlong(request):
            request.wire.send("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
                              "HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nwrong")

        self.web.route("/overlong", overlong)
        file, client = self.web.add("/file"), self.ann.client()
        self.assertServed(client.get(self.web.url("/overlong")), b"ok")
        self.assertServed(client.get(file.url), file)

    def test_a_compressed_body_is_left_as_it_is(self):
        file = self.web.add("/file", gzip.compress(b"text"), headers={"Content-Encoding": "gzip"})
        self.assertServed(self.ann.get(file.url, {"Accept-Encoding": "gzip"}), file)


class Tunnels(ProxyTestCase):
    SETTINGS = {"SilenceTimeOut": "1s"}
    UPGRADE = {"Connection": "Upgrade", "Upgrade": "websocket"}

    def check_both_ways(self, client):
        data = bytes(harness.Seeded(1_000_000))
        sending = harness.background(client.send, data)
        self.assertEqual(client.read(len(data)), data)
        sending.result()
        client.shutdown()
        self.assertEqual(client.read(), b"goodbye")

    def test_a_websocket_works_by_upgrade_and_by_connect_and_may_stay_idle(self):
        self.web.route("/chat", echo_stream)
        upgraded, tunnelled = self.ann.client(), self.ann.client()
        self.assertEqual(tunnelled.tunnel(self.web.authority).status, 200)
        for client, target in (upgraded, self.web.url("/chat")), (tunnelled, "/chat"):
            response = client.open(target, self.UPGRADE)
            self.assertEqual((response.status, response.headers["Upgrade"]), (101, "websocket"))
            self.assertEqual(client.read(5), b"hello")
        self.assertTrue(self.web.requests[0].headers.has("Connection", "upgrade"))
        # A silent origin runs into SilenceTimeOut meanwhile. The tunnels must not.
        silent = self.web.add("/silent")
        silent.hold()
        for _ in range(2):
            self.assertPage(self.ann.get(silent.url), 504, "did not answer in time")
        self.check_both_ways(upgraded)
        self.check_both_ways(tunnelled)

    def test_bytes_sent_along_with_connect_go_through_and_nothing_is_cached(self):
        file = self.web.add("/file")
        before = self.ann.stats()["machine"]["tunnels"]
        for _ in range(2):
            client = self.say(f"CONNECT {self.web.authority} HTTP/1.0\r\n\r\n"
                              "GET /file HTTP/1.1\r\nHost: x\r\n\r\n")
            response = client.response("CONNECT")
            self.assertEqual(response.status, 200)
            self.assertNotIn("Content-Length", response.headers)
            self.assertServed(client.response(), file)
        self.assertStatuses(file, 200, 200)
        self.assertEqual(self.ann.stats()["machine"]["tunnels"], before + 2)

    def test_a_426_still_names_the_protocol_that_it_requires(self):
        self.web.route("*", lambda request: request.reply(
            426, {**self.UPGRADE, "Cache-Control": "max-age=60"}))
        response = self.ann.get(self.web.url())
        self.assertEqual((response.status, response.headers["Upgrade"]), (426, "websocket"))
        self.assertTrue(response.headers.has("Connection", "upgrade"))

    def test_an_upgrade_that_the_origin_ignores_is_an_ordinary_answer(self):
        file, client = self.web.add("/file"), self.ann.client()
        self.assertServed(client.get(file.url, self.UPGRADE), file)
        self.assertServed(client.get(file.url), file)


class Failures(ProxyTestCase):
    def test_a_closed_port_is_named(self):
        port, client = self.port(), self.ann.client()
        self.assertPage(client.get(f"http://127.0.0.1:{port}/"), 502, f"127.0.0.1, port {port}")
        self.assertPage(client.tunnel(f"127.0.0.1:{port}"), 502, f"127.0.0.1, port {port}")
        self.assertTrue(client.at_end(), "what follows a refused CONNECT is no request")

    def test_a_bad_answer_is_a_502_that_names_the_fault(self):
        ok = "HTTP/1.1 200 OK\r\n"
        for answer, cause in [
                ("", "without an answer"),
                ("SSH-2.0-OpenSSH\r\n\r\n", "not HTTP"),
                ("HTTP/1.1 2000 OK\r\n\r\n", "status code"),
                (ok + "Content-Length: 5\r\nContent-", "middle of the headers"),
                (ok + "X: a\0b\r\n\r\n", "malformed"),
                (ok + "X: a\rContent-Length: 1\r\n\r\nab", "malformed"),
                (ok + "Content-Length: 1\r\nContent-Length: 2\r\n\r\nab", "Content-Length"),
                (ok + "Transfer-Encoding: gzip, chunked\r\n\r\n", "Transfer-Encoding"),
                (ok + f"X: {'x' * 70_000}\r\n\r\n", "64 KB"),
                ("HTTP/1.1 101 Switching Protocols\r\n\r\n", "without being asked")]:
            with self.subTest(answer[:70]):
                self.assertPage(self.ann.get(self.answer_with(answer)), 502, cause)

    def test_a_bad_request_is_refused_and_never_forwarded(self):
        url = self.web.url()
        post = f"POST {url} HTTP/1.1\r\nHost: x\r\n"
        for request, status, cause in [
                (f"GET {url}\r\n\r\n", 400, "request line"),
                (f"GET {url}a b HTTP/1.1\r\nHost: x\r\n\r\n", 400, "request line"),
                (f"GET {url} HTTP/1.1\r\n\r\n", 400, "Host"),
                (f"GET {url} HTTP/1.1\r\nHost: a b\r\n\r\n", 400, "Host"),
                (post + "Host: y\r\n\r\n", 400, "Host"),
                (post + "X : y\r\n\r\n", 400, "header name"),
                (post + "X: y\r\n z\r\n\r\n", 400, "folded"),
                (post + "Content-Length: -1\r\n\r\n", 400, "Content-Length"),
                (post + "Content-Length: 1, 2\r\n\r\n", 400, "Content-Length"),
                (post + "Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n", 400, "conflict"),
                (post + "Transfer-Encoding: gzip\r\n\r\n", 400, "chunked"),
                (post + "Transfer-Encoding: gzip, chunked\r\n\r\n", 501, "chunked"),
                (f"GET http://ann@{self.web.authority}/ HTTP/1.0\r\n\r\n", 400, "host or port"),
                (f"CONNECT {self.web.authority} HTTP/1.1\r\n\r\n", 400, "Host"),
                ("CONNECT 127.0.0.1 HTTP/1.0\r\n\r\n", 400, "host:port"),
                ("\x16\x03\x01\x02\x00", 400, "plain HTTP"),
                (post + f"X: {'x' * 70_000}\r\n\r\n", 431, "64 KB"),
                (f"GET {url}{'x' * 70_000} HTTP/1.0\r\n\r\n", 414, "64 KB")]:
            with self.subTest(request[:120]):
                client = self.say(request)
                self.assertPage(client.response(), status, cause)
                self.assertTrue(client.at_end())
        self.assertEqual(self.web.connections, 0)

    def test_a_refused_head_gets_no_body(self):
        for fields, status in ("X : y", 400), (f"X: {'x' * 70_000}", 431):
            client = self.say(f"HEAD {self.web.url()} HTTP/1.0\r\n{fields}\r\n\r\n")
            self.assertEqual(client.response("HEAD").status, status)
            self.assertEqual(client.read(), b"")

    def test_a_cut_body_shows_as_cut(self):
        for framing in "length", "chunked":
            for directives in "max-age=60", "no-store":
                file = self.web.add(f"/{framing}/{directives}", size=100_000, framing=framing,
                                    cache_control=directives)
                outage = file.cut(at=50_000, times=math.inf)
                with self.assertRaises(harness.CutShort):
                    self.ann.get(file.url)
                outage.times = 0
                self.assertServed(self.bob.get(file.url), file)

    def test_asking_the_proxy_for_itself_is_one_error(self):
        self.assertPage(self.ann.get(self.ann.url("/")), 508, "own address")
        self.assertPage(self.ann.client().tunnel("%s:%d" % self.ann.http_address), 508, "own")


class Addresses(harness.TestCase):
    def test_an_ipv6_literal(self):
        try:
            socket.create_server(("::1", 0), family=socket.AF_INET6).close()
        except OSError:
            self.skipTest("needs IPv6 on loopback")
        web, node = self.origin(ip="::1"), self.node()
        file = web.add("/file")
        self.assertServed(node.get(file.url), file, "origin")
        self.assertServed(node.get(file.url), file, "local")
        self.assertEqual(file.requests[0].headers["Host"], web.authority)
        self.assertEqual(node.client().tunnel(web.authority).status, 200)

    @harness.only_on(*harness.NATIVE)
    def test_a_dead_first_address_does_not_hide_the_second(self):
        lan, world = self.lan(), Surroundings(self.folder())
        desk, dead, refusing, live = (lan.host() for _ in range(4))
        web = self.origin(live)
        file = web.add("/file")
        # With a fixed neighbour, packets just vanish: the first attempt neither ends nor fails.
        desk.configure(f"neighbour add {dead.ip} lladdr 02:00:00:00:00:01 dev eth0 nud permanent")
        world.set_name("mirror.test", dead.ip, refusing.ip, live.ip)
        node = self.node(desk, env=world.env)
        self.assertServed(node.get(f"http://mirror.test:{web.port}/file"), file)
        self.assertIn("Cannot find typo.test", node.get("http://typo.test/").text)

    @harness.only_on(*harness.NATIVE)
    def test_only_the_first_eight_addresses_of_a_name_are_tried(self):
        web, world = self.origin(), Surroundings(self.folder())
        file, refusing = web.add("/file"), [f"127.0.0.{number}" for number in range(2, 22)]
        world.set_name("eighth.test", *refusing[:7], web.ip, *refusing[7:])
        world.set_name("ninth.test", *refusing[:8], web.ip)
        node = self.node(env=world.env)
        self.assertServed(node.get(f"http://eighth.test:{web.port}/file"), file)
        self.assertEqual(node.get(f"http://ninth.test:{web.port}/file").status, 502)
