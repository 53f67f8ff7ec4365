"""TLS through ParentProxy, which asks for a password."""

import base64
import socket
from pathlib import Path

import harness
from harness import background, wait_until
from harness.tls import TlsOrigin, authority, children, mapped, only_programs, pump

LOGIN = "pupil:p@ss \"word"


class Parent(harness.TestCase):
    PROGRAMS = None

    def setUp(self):
        self.web = self.own(TlsOrigin(name="outside.localhost",
                                      context=authority().context("DNS:outside.localhost")))
        self.file, self.parent = self.web.add("/file", size=200_000), self.origin()
        self.parent.route(self.web.authority, self.tunnel)

    def tunnel(self, request):
        request.keep_alive = False
        secret = base64.b64encode(LOGIN.encode()).decode()
        if request.headers["Proxy-Authorization"] != f"Basic {secret}":
            return request.reply(407, {"Proxy-Authenticate": 'Basic realm="school"'})
        with socket.create_connection((self.web.ip, self.web.port)) as far:
            request.wire.send("HTTP/1.1 200 Connection established\r\n\r\n")
            background(pump, far, request.wire.socket)
            pump(request.wire.socket, far)

    def child_of(self, login):
        env = self.PROGRAMS and only_programs(self.folder(), *self.PROGRAMS)
        return self.node(env=env, CAFile=authority().file,
                         ParentProxy=f"{login}@{self.parent.authority}")

    def test_a_file_passes_and_the_password_stops_there(self):
        node, gate = self.child_of(LOGIN), self.file.hold()
        response = background(node.get, mapped(self.file.url))
        wait_until(lambda: gate.arrivals or response.done(), "the request to pass")
        for pid in children(node):
            self.assertNotIn("p@ss", Path(f"/proc/{pid}/cmdline").read_text())
        gate.open()
        self.assertServed(response.result(), self.file)
        self.assertEqual(self.parent.requests[-1].method, "CONNECT")
        self.assertNotIn("Proxy-Authorization", self.file.requests[0].headers)
        self.assertEqual(self.file.requests[0].target, "/file")

    def test_a_wrong_password_is_named_and_not_shown(self):
        response = self.child_of("pupil:guess").get(mapped(self.file.url))
        self.assertEqual(response.status, 502)
        self.assertRegex(response.text, "407|password")
        self.assertNotIn("guess", response.text)

    def test_a_dead_parent_is_never_gone_round(self):
        self.parent.stop()
        self.assertEqual(self.child_of(LOGIN).get(mapped(self.file.url)).status, 502)
        self.assertEqual(self.web.connections, 0)


@harness.only_on(*harness.LINUX)
class ParentWithCurl(Parent):
    PROGRAMS = ["curl"]
