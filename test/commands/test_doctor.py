"""`doctor` names what is wrong and what to do, and is content when nothing is."""

import socket

import harness
from harness import need, only_on, wait_until
from harness.surroundings import Surroundings


class Story(harness.TestCase):
    def assertFinds(self, node, verdict, pattern, **options):
        """There is such a finding, and the exit status tells whether anything is to be fixed."""
        done = node.cli("doctor", check=False, **options)
        self.assertRegex(done.stdout, rf"(?m)^{verdict} .*{pattern}")
        self.assertEqual(done.returncode, verdict == "FIX", done.stdout)
        return done.stdout


class OneMachine(Story):
    def test_a_healthy_room_has_nothing_to_fix(self):
        ann, bob = self.room(2)
        report = self.assertFinds(ann, "ok", rf"\({bob.address}\) answers on UDP and TCP")
        for subject in "settings", "key", "clock", "node is running", "disk", "Nothing to fix":
            self.assertIn(subject, report)
        self.assertNotIn(ann.settings["Key"], report)

    def test_no_node_and_a_busy_port(self):
        node = self.node(start=False)
        with socket.socket(type=socket.SOCK_DGRAM) as other:
            other.bind(("127.0.0.1", node.settings["Port"]))
            report = self.assertFinds(node, "FIX", f"UDP port {node.settings['Port']} .*change")
        self.assertRegex(report, "No node is running .* p2pcache run")
        self.assertIn(f"TCP port {node.settings['HTTPPort']} is free", report)

    def test_a_broken_key_file_is_to_be_fixed(self):
        node = self.node(Key=None)
        (node.folder / "p2pcache.key").write_text("one\ntwo\n")
        self.assertFinds(node, "FIX", "p2pcache.key, line 2")

    def test_a_full_disk(self):
        self.assertFinds(self.node(MinFreeDisk="3T", CacheSize="1G"), "FIX", "disk is nearly full")

    def test_a_cache_folder_that_cannot_be_made(self):
        node = self.node(CacheFilePath="p2pcache.conf/cache")
        self.assertFinds(node, "FIX", "cannot use its cache folder.*CacheFilePath")

    def test_a_parent_proxy_that_is_down(self):
        node = self.node(ParentProxy=f"127.0.0.1:{self.port()}")
        self.assertFinds(node, "FIX", "Check ParentProxy")

    def test_what_a_parent_proxy_answers(self):
        parent = self.origin()
        node = self.node(ParentProxy=parent.authority)
        for status, verdict in (200, "ok"), (403, "FIX"), (407, "FIX"), (503, "note"):
            parent.route("*", lambda request: request.reply(status))
            self.assertFinds(node, verdict, f"parent proxy .*answers {status}")
        self.assertEqual({request.target for request in parent.requests}, {"http://example.com/"})

    @only_on(*harness.NATIVE)
    def test_a_clock_that_says_2002(self):
        surroundings = Surroundings(self.folder())
        surroundings.set_clock(1_020_000_000)
        self.assertFinds(self.node(env=surroundings.env), "FIX", "2002.*Set the date")

    @only_on(*harness.LINUX)
    def test_whether_http_proxy_points_at_the_node(self):
        node = self.node()
        self.assertFinds(node, "note", "http_proxy does not point")
        self.assertFinds(node, "ok", "http_proxy points", env={"http_proxy": node.url("/")})


class OnASwitch(Story):
    BUILDS = harness.NATIVE

    def setUp(self):
        self.net = self.lan()

    def pair(self):
        return self.room([self.net.host(), self.net.host()])

    def drop(self, host, what):
        host.run(need("nft", "nftables"), "-f", "-", input=f"""table ip wall {{
            chain input {{ type filter hook input priority 0; {what} drop; }}
        }}\n""")

    def test_a_peer_whose_firewall_drops_tcp(self):
        ann, walled = self.pair()
        self.drop(walled.host, "tcp dport 7380")
        self.assertFinds(ann, "FIX", rf"\({walled.address}\).*firewall")

    def test_a_frozen_peer(self):
        ann, bob = self.pair()
        bob.freeze()
        self.assertFinds(ann, "note", r"Off, frozen or unplugged: .* \(last seen \d+ s ago\)")

    def test_a_peer_with_another_key(self):
        ann, bob = self.node(self.net.host()), self.node(self.net.host(), Key="another lab")
        ann.wait_for_output("another key")
        self.assertFinds(ann, "FIX", f"{bob.address} .*another key.*p2pcache.key")

    def test_a_machine_that_has_no_address_yet(self):
        ann, host = self.node(self.net.host(), AdvertiseInterval="200ms"), self.net.host()
        host.configure("address flush dev eth0")
        late = self.node(host)
        self.assertFinds(late, "FIX", "no address on a local network.*Check the cable")
        host.configure(f"address add {host.ip}/24 broadcast + dev eth0")
        wait_until(late.online, "the two to meet")
        self.assertEqual(self.assertFinds(late, "ok", ann.address).count("answers on"), 1)

    def test_a_wi_fi_that_isolates_its_clients(self):
        web, hosts = self.origin(self.net.host()), [self.net.host(), self.net.host()]
        for host in hosts:
            self.net.switch.configure(f"link set {host.port} type bridge_slave isolated on")
        ann, _ = [self.node(host) for host in hosts]
        file = web.add("/file")
        self.assertServed(ann.get(file.url), file, "origin")
        self.assertServed(ann.get(file.url), file, "local")
        self.assertFinds(ann, "note", "works alone.*Wi-Fi isolates its clients")

    def test_blocked_broadcast_and_the_cure_that_is_advised(self):
        hosts = [self.net.host(), self.net.host()]
        for host in hosts:
            self.drop(host, "meta pkttype broadcast")
        ann, bob = [self.node(host) for host in hosts]
        self.assertFinds(ann, "note", "broadcast is blocked.*p2pcache connect IP")
        ann.cli("connect", bob.host.ip)
        self.assertFinds(ann, "ok", "answers on UDP and TCP")

    def test_a_machine_that_hears_others_and_is_not_heard(self):
        deaf, host = self.net.host(), self.net.host()
        self.drop(deaf, "udp dport 7380")
        ann, _ = self.node(host), self.node(deaf, AdvertiseInterval="100ms")
        wait_until(lambda: "they do not hear this one" in ann.cli("doctor", check=False).stdout,
                   "the diagnosis")
        self.assertFinds(ann, "FIX", "firewall blocks UDP port 7380")
