"""What a machine on the LAN can do without the key, and what AllowedNetworks lets it do."""

import errno
import hashlib
import socket

import harness
from harness import peer, wait_until
from harness.capture import Capture
from harness.lessons import wait_for_pin
from harness.line import ONLY_IF_CACHED, home_of, online, report
from harness.node import KEY
from harness.peer import Peer, peer_address
from harness.policies import figure
from harness.watching import token

BUILDS = harness.LINUX

OTHER_KEY = "a guess at the passphrase"


class WithoutTheKey(harness.TestCase):
    def setUp(self):
        self.net = self.lan()
        self.web, self.outsider = self.origin(self.net.host()), self.net.host()
        self.hosts = [self.net.host() for _ in range(3)]
        self.capture = self.own(Capture(self.net))

    def share(self, file, holder, *others, headers=None):
        self.assertServed(holder.get(file.url, headers), file, "origin")
        for node in others:
            wait_until(lambda: node.get(file.url, {**ONLY_IF_CACHED, **(headers or {})}).hit,
                       f"{node} to get it from the room")
            self.assertServed(node.get(file.url, headers), file, "local")

    def test_a_capture_shows_no_url_header_or_content(self):
        ann, bob, cat = room = self.room(self.hosts, Sharing="home")
        asked = {"Accept-Language": "private-language"}
        files = [self.web.add(f"/private-path{count}", "private-content " * count,
                              etag='"private-tag"', headers={"Vary": "Accept-Language"})
                 for count in (1, 20_000)]
        for file in files:
            self.share(file, ann, bob, cat, headers=asked)
        pinned = self.web.add("/private-path-pinned", "private-content " * 100)
        ann.cli("fetch", "--pin", pinned.url)
        wait_for_pin(ann, pinned.url, complete=True, machines=2)

        # Only a machine that is not a file's home hands over a copy, and any of them may be home.
        given = self.web.add("/private-path-given", "private-content " * 100)
        home = home_of(room, given.url)
        hosted = figure(home, "hosted")
        self.assertServed((bob if home is ann else ann).get(given.url), given, "origin")
        wait_until(lambda: figure(home, "hosted") > hosted, "a sealed copy to reach its host")
        bob.cli("purge", files[0].url)

        with_origin, among_peers = b"", b""
        for ends, data in [*self.capture.streams().items(),
                           *((packet[1:3], packet.payload) for packet in self.capture.datagrams())]:
            if any(ip == self.web.ip for ip, _ in ends):
                with_origin += data
            else:
                among_peers += data
        self.assertGreater(len(among_peers), 2 * len(files[1].body))
        for word in ("private-path", "private-content", "private-tag", "private-language",
                     self.web.authority, "HTTP/1.1"):
            self.assertTrue(word.encode() in with_origin, f"the capture is blind to {word}")
            self.assertFalse(word.encode() in among_peers, word)
        for secret in (KEY.encode(), peer.lab_secret(KEY),
                       *(hashlib.sha1(file.url.encode()).digest()[:8] for file in files),
                       *(peer.under_lab(b"object", file.url.encode()) for file in files)):
            self.assertFalse(secret in among_peers, secret)

    def test_a_recording_of_the_room_does_nothing_when_it_is_played_again(self):
        ann, bob = room = self.room(self.hosts[:2], Sharing="home")
        file = self.web.add("/file", size=100_000)
        self.share(file, ann, bob)
        ann.cli("purge", "--all")
        ann.cli("disconnect")
        ann.cli("connect")
        room.wait_until_met()
        later = self.web.add("/later")
        self.share(later, ann, bob)
        datagrams = [packet.payload for packet in self.capture.datagrams()]
        self.assertLessEqual({"HELLO", "PURGE", "GOODBYE"},
                             {peer.unpack(datagram).type for datagram in datagrams})

        for _ in "as they are", "after a restart":
            for node, other in (ann, bob), (bob, ann):
                player = self.own(Peer(node, self.outsider))
                member = self.own(Peer(node, node.host)).join()
                for datagram in datagrams:
                    player.send_bytes(datagram)
                member.settle()
                self.assertLessEqual({peer.unpack(answer).type for answer in player.unread()},
                                     {"HELLO"})
                self.assertNotIn(self.outsider.ip, str(report(node, "peers")))
                wait_until(lambda: other.address in online(node), "the room to be whole")
                self.assertServed(node.get(later.url), later, "local")
            harness.together(lambda node: node.restart(), room)

        requests = [(to, data) for (_, to), data in self.capture.streams().items()
                    if to[1] == 7380 and len(data) > peer.OPENING]
        self.assertTrue(requests)
        for to, data in requests:
            with self.outsider.client(to) as link:
                link.send(data)
                self.assertLessEqual(len(link_answer(link)), peer.NONCE)

    def test_it_adds_no_peer_and_no_object_and_is_given_nothing(self):
        ann, file = self.node(self.hosts[0]), self.web.add("/file")
        ann.get(file.url)
        member = self.own(Peer(ann, self.hosts[1])).join()
        bodies = {"HELLO": member.hello, "HELLO_RESPONSE": member.hello,
                  "PURGE": bytes(20) + b"\1\0", "HOST": b"\1" * 24 + b"\0\0\1\0\1"}
        for key in OTHER_KEY, "none":
            guesser = self.own(Peer(ann, self.outsider, key))
            for guesser.node_boot in 0, member.node_boot:  # any capture shows the boot numbers
                for kind in peer.TYPES:
                    guesser.send(kind, bodies.get(kind, bytes(40)))
            member.settle()
            self.assertEqual(guesser.unread(), [])
            with self.outsider.client(peer_address(ann)) as link:
                link.send(peer.opening(key))
                self.assertEqual(link_answer(link), b"")
        self.assertEqual([row["address"] for row in report(ann, "peers")], [member.address])
        self.assertEqual(report(ann, "stats")["machine"]["objects"], 1)
        self.assertServed(ann.get(file.url), file, "local")
        self.assertEqual([way for way in self.capture.streams()
                          if way[1][0] == self.outsider.ip], [])

    def test_no_port_is_a_proxy_for_it(self):
        ann, file = self.node(self.hosts[0]), self.web.add("/file")
        peer.wait_for_ports(ann)
        with self.outsider.inside(), socket.socket() as probe:
            self.assertEqual(probe.connect_ex((ann.host.ip, 3128)), errno.ECONNREFUSED)
        for method, target in ("GET", file.url), ("CONNECT", self.web.authority):
            with self.outsider.client(peer_address(ann)) as link:
                link.ask(target, method=method)
                self.assertEqual(link_answer(link), b"")
        self.assertEqual(self.web.connections, 0)


def link_answer(link):
    """All that a node sends before it hangs up."""
    answer = b""
    while not link.at_end():
        answer += link.receive()
    return answer


class OpenedToTheLan(harness.TestCase):
    def setUp(self):
        net = self.lan()
        self.web, self.guest, self.outsider = self.origin(net.host()), net.host(), net.host()
        self.ann = self.node(net.host(), HTTPAddress="any", AllowedNetworks=f"{self.guest.ip}/32")

    def client(self, host):
        return self.own(host.client((self.ann.host.ip, 3128)))

    def test_only_listed_networks_may_use_it(self):
        file = self.web.add("/file")
        self.assertServed(self.client(self.guest).get(file.url), file, "origin")
        self.assertServed(self.client(self.guest).get(file.url), file, "local")
        self.assertEqual(self.client(self.guest).tunnel(self.web.authority).status, 200)
        for method, target in (("GET", file.url), ("POST", file.url), ("GET", "/"),
                               ("GET", "/proxy.pac"), ("CONNECT", self.web.authority)):
            client = self.client(self.outsider)
            response = client.request(method, target, {"X-Forwarded-For": self.guest.ip})
            self.assertEqual(response.status, 403, target)
            self.assertIn("AllowedNetworks", response.text)
            self.assertTrue(client.at_end())
        self.assertEqual(len(self.web.requests), 1)

    def test_a_network_that_is_taken_off_the_list_loses_its_open_connections(self):
        file, client = self.web.add("/file"), self.client(self.guest)
        self.assertServed(client.get(file.url), file)
        self.ann.cli("set", "AllowedNetworks", self.outsider.ip)
        self.assertEqual(client.get(file.url).status, 403)
        self.assertServed(self.client(self.outsider).get(file.url), file)

    def test_a_listed_machine_reaches_no_control_even_with_the_token(self):
        secret, client = f"token={token(self.ann)}", self.client(self.guest)
        for prefix in "", "http://127.0.0.1:3128", f"http://{self.ann.host.ip}:3128":
            for path in "/", "/stats.json", "/metrics", "/settings", "/downloads.json":
                response = client.get(f"{prefix}{path}?{secret}", {"Host": "127.0.0.1:3128"})
                self.assertEqual(response.status, 403, prefix + path)
            for path in "/stop", "/purge", "/set", "/disconnect":
                response = self.client(self.guest).request(
                    "POST", prefix + path, {"Host": "127.0.0.1:3128"}, secret)
                self.assertEqual(response.status, 403, prefix + path)
        self.assertEqual(client.get("/proxy.pac").status, 200)
        self.assertEqual(self.ann.get(f"/settings?{secret}").status, 200)

    def test_a_listed_machine_reaches_no_service_of_the_nodes_machine(self):
        service = self.origin(self.ann.host, "0.0.0.0")
        for name in ("127.0.0.1", "127.9.9.9", "localhost", "LOCALHOST.", "a.localhost", "0.0.0.0",
                     "127.1", "2130706433", "0x7f.1", "[::1]", "[::]", "[::ffff:127.0.0.1]",
                     self.ann.host.ip):
            with self.subTest(name):
                authority = f"{name}:{service.port}"
                self.assertEqual(self.client(self.guest).get(f"http://{authority}/").status, 403)
                self.assertEqual(self.client(self.guest).tunnel(authority).status, 403)
        self.assertEqual(service.connections, 0)

    def test_nor_what_the_machines_own_user_has_had_from_one(self):
        service = self.origin(self.ann.host, "127.0.0.1")
        for peers_at in None, "127.0.0.1":
            self.ann.restart(PeerAddress=peers_at)
            for name in "127.0.0.1", "127.1":
                with self.subTest(name, PeerAddress=peers_at):
                    path = f"/{name}/{peers_at}"
                    file, url = service.add(path), f"http://{name}:{service.port}{path}"
                    self.assertServed(self.ann.get(url), file, "origin")
                    self.assertEqual(self.client(self.guest).get(url).status, 403)
                    self.assertServed(self.ann.get(url), file, "local")

    def test_nor_through_a_parent_proxy_on_that_machine(self):
        parent = self.origin(self.ann.host, "127.0.0.1")
        file = parent.add("*")
        self.ann.restart(ParentProxy=parent.authority)
        for name in ("127.0.0.1", "localhost", "127.1", "2130706433", "[::ffff:127.0.0.1]",
                     self.ann.host.ip):
            with self.subTest(name):
                self.assertEqual(self.client(self.guest).get(f"http://{name}:81/").status, 403)
                self.assertEqual(self.client(self.guest).tunnel(f"{name}:81").status, 403)
        self.assertServed(self.client(self.guest).get(self.web.url()), file)
