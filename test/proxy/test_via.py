"""An origin is sent no Via, since some then answer otherwise: nginx does not compress."""

import harness
from harness.line import byte_range
from harness.pair import PairTestCase
from harness.tls import TlsTestCase, mapped


class ViaTestCase(harness.TestCase):
    def assertNoVia(self, web, at_least=1):
        self.assertGreaterEqual(len(web.requests), at_least)
        self.assertEqual([request for request in web.requests if "Via" in request.headers], [])


class ToAnOrigin(PairTestCase, ViaTestCase):
    def test_with_no_method(self):
        file = self.web.add("/file", cache_control="no-store")
        for method, body in ("GET", None), ("HEAD", None), ("OPTIONS", None), ("POST", "x"):
            self.assertIn("Via", self.ann.request(method, file.url, body=body).headers)
        self.assertNoVia(self.web, 4)

    def test_with_no_kind_of_request(self):
        for number, headers in enumerate([
                byte_range(range(10, 20)), {"Cookie": "a=1"}, {"Authorization": "Basic eDp5"},
                {"Connection": "Upgrade", "Upgrade": "websocket"}, {"Cache-Control": "no-cache"}]):
            self.ann.get(self.web.add(f"/{number}.zip").url, headers)
        self.assertNoVia(self.web, 5)

    def test_nor_when_the_node_asks_of_its_own_accord(self):
        stale, cut = self.add_stale("/stale"), self.web.add("/cut", size=200_000)
        cut.cut(at=100_000)
        for file in stale, stale, cut:
            self.assertServed(self.ann.get(file.url), file)
        self.ann.cli("fetch", self.web.add("/fetched").url)
        self.assertNoVia(self.web, 5)


class OverHttps(TlsTestCase, ViaTestCase):
    def test_neither(self):
        file = self.web.add("/file")
        self.assertServed(self.ann.get(mapped(file.url)), file)
        self.assertNoVia(self.web)


class ToAParent(ViaTestCase):
    def test_neither_since_it_would_pass_it_on(self):
        parent = self.origin()
        parent.route("*", lambda request: request.reply(body=b"from the parent"))
        node = self.node(ParentProxy=parent.authority)
        self.assertServed(node.get(self.origin().url()), b"from the parent")
        self.assertNoVia(parent)


class Loops(PairTestCase):
    def test_the_nodes_own_address_by_any_name_is_one_error(self):
        port = self.ann.http_address[1]
        for host in "127.0.0.1", "localhost", "LOCALHOST":
            for method, path in ("GET", "/"), ("GET", "/stats.json"), ("POST", "/"):
                with self.subTest(host, path=path), self.ann.client(timeout_s=8) as client:
                    response = client.request(method, f"http://{host}:{port}{path}")
                    self.assertEqual(response.status, 508)

    def test_another_port_of_the_machine_is_no_loop(self):
        file = self.web.add("/file")
        self.assertServed(self.ann.get(f"http://localhost:{self.web.port}/file"), file)
