"""The command line: help, wrong use, exit statuses, and the commands for a running node."""

import json
import re
import signal
import socket

import harness
from harness import only_on, wait_until

COMMANDS = ["run", "open", "peers", "stats", "fetch", "share", "pins", "export", "import", "env",
            "with", "record", "why", "purge", "set", "connect", "disconnect", "stop", "install",
            "uninstall", "doctor", "manual", "completion"]


class Story(harness.TestCase):
    def assertFails(self, done, status, *words):
        self.assertEqual((done.returncode, done.stdout), (status, ""), done.stderr)
        for word in words:
            self.assertIn(str(word), done.stderr)


class Usage(Story):
    def test_help_lists_every_command(self):
        self.assertEqual(re.findall(r"^  ([a-z]+) ", self.cli("--help").stdout, re.M), COMMANDS)

    @only_on(*harness.NATIVE)
    def test_every_command_has_help_that_fits_a_terminal(self):
        for command in COMMANDS:
            text = self.cli(command, "--help").stdout
            self.assertIn(f"Usage: p2pcache {command}", text)
            self.assertIn("-c FILE", text)
            self.assertLess(max(map(len, text.splitlines())), 80, text)
        self.assertLess(max(map(len, self.cli("--help").stdout.splitlines())), 80)

    def test_version(self):
        self.assertRegex(self.cli("--version").stdout, r"\Ap2pcache \d+\.\d+\S*\n\Z")

    def test_no_command_is_wrong_use(self):
        done = self.cli(check=False)
        self.assertEqual(done.returncode, 2)
        self.assertIn("Usage:", done.stdout)

    def test_wrong_use_is_named(self):
        node = self.node(start=False)
        for args, words in [(["staats"], "did you mean stats?"),
                            (["frobnicate"], "--help"),
                            (["stats", "--jsno"], "no option --jsno"),
                            (["stop", "--json"], "stop does not take --json"),
                            (["peers", "all"], 'peers does not take "all"'),
                            (["set", "CacheSize"], "a name and a value"),
                            (["run", "-o", "CacheSize"], "Name=value"),
                            (["run", "-o", "CachSize=1G"], "did you mean CacheSize?"),
                            (["run", "-o", "Port=0"], "from 1 to 65535")]:
            with self.subTest(args):
                self.assertFails(node.cli(*args, check=False), 2, words)
        self.assertFails(self.cli("run", "-c", check=False), 2, "-c needs a value")


class NoNode(Story):
    def test_commands_say_how_to_start_one(self):
        node = self.node(start=False)
        for args in (["peers"], ["stats", "--json"], ["stop"], ["set"], ["connect"], ["disconnect"],
                     ["purge", "--all"], ["fetch", self.origin().url()]):
            with self.subTest(args):
                self.assertFails(node.cli(*args, check=False), 1, "no node is running",
                                 node.http_address[1], "p2pcache run")

    def test_another_server_is_not_taken_for_a_node(self):
        web = self.origin()
        web.route("*", lambda request: request.reply(200, body=b"hello"))
        node = self.node(start=False, HTTPPort=web.port)
        self.assertFails(node.cli("stop", check=False), 1, "no node is running")
        self.assertEqual({request.method for request in web.requests}, {"GET"})


class Starting(Story):
    def test_run_says_where_things_are_and_how_to_use_it(self):
        node = self.node()
        node.wait_for_output("p2pcache install")
        for words in "%s:%d" % node.http_address, node.program.spell(node.cache), "Key", "browser":
            self.assertIn(words, node.output)
        if not node.program.is_windows:
            self.assertIn(f"Acquire::http::Proxy={node.url()}", node.output)
        self.assertNotIn(node.settings["Key"], node.output)
        self.assertLess(len(node.output.splitlines()), 15)

    def test_a_busy_port_is_named_with_its_file_and_line(self):
        for name, kind, protocol in [("HTTPPort", socket.SOCK_STREAM, "TCP"),
                                     ("Port", socket.SOCK_STREAM, "TCP"),
                                     ("Port", socket.SOCK_DGRAM, "UDP")]:
            node = self.node(start=False)
            port, line = node.settings[name], list(node.settings).index(name) + 1
            with self.subTest(name=name, protocol=protocol), socket.socket(type=kind) as other:
                other.bind(("127.0.0.1", port))
                if protocol == "TCP":
                    other.listen()
                self.assertFails(node.cli("run", check=False), 1, f"{protocol} port {port}",
                                 f"({name}, ", f"p2pcache.conf, line {line}")

    def test_a_second_run_leaves_the_first_in_control(self):
        node = self.node()
        self.assertFails(node.cli("run", check=False), 1, "p2pcache stop")
        node.cli("stop")
        self.assertEqual(node.wait(), 0)

    def test_two_nodes_do_not_share_a_cache_folder(self):
        second = self.node(start=False, CacheFilePath=self.node().cache)
        self.assertFails(second.cli("run", check=False), 1, "another p2pcache", "CacheFilePath")

    def test_a_missing_file_is_named(self):
        self.assertFails(self.cli("run", "-c", "lost.conf", check=False), 1, "lost.conf", "No such")

    def test_options_go_before_or_after_the_command_and_beat_the_file(self):
        node = self.node(start=False, CacheSize="1G").start("-o", "CacheSize=2M", "-oName=desk 4")
        stats = json.loads(self.cli("--json", "-c", node.config, "stats").stdout)
        self.assertEqual((stats["name"], stats["machine"]["disk_size"]), ("desk 4", 2 << 20))

    def test_stop_returns_when_another_node_can_start(self):
        node = self.node()
        self.assertIn("stopped", node.cli("stop").stdout)
        heir = self.node(**node.settings)
        self.assertEqual(node.process.wait(harness.PATIENCE_S), 0)
        self.assertEqual(heir.peers(), [])

    @only_on(*harness.LINUX)
    def test_ctrl_c_says_goodbye_to_the_room(self):
        ann, bob = self.room(2, HeartBeatTimeOut="1h")
        ann.process.send_signal(signal.SIGINT)
        self.assertEqual(ann.wait(), 0)
        wait_until(lambda: not bob.online(), "the goodbye")


class Running(Story):
    def test_peers_is_an_aligned_table_and_a_json_list(self):
        ann = self.node(Name="ann")
        others = [self.node(Name=name, Peers=ann.address) for name in ("b", "Zoë's long desk")]
        wait_until(lambda: len(ann.online()) == 2, "the room to meet")
        self.assertEqual({(peer["name"], peer["state"]) for peer in ann.peers()},
                         {(node.settings["Name"], "online") for node in others})
        heading, *rows = ann.cli("peers").stdout.splitlines()[:3]
        self.assertEqual({row.index("127.0.0.1") for row in rows}, {heading.index("Address")})

    def test_set_acts_at_once(self):
        node, file = self.node(), self.origin().add("/file")
        self.assertIn("Offline = on", node.cli("set", "offline", "on").stdout)
        self.assertEqual(node.get(file.url).status, 504)
        node.cli("set", "Offline=off")
        self.assertServed(node.get(file.url), file, "origin")

    def test_a_smaller_cache_size_evicts_at_once(self):
        node, web = self.node(), self.origin()
        for number in range(8):
            node.get(web.add(f"/{number}", size=500_000).url)
        node.cli("set", "CacheSize", "2M")
        wait_until(lambda: 0 < node.stats()["machine"]["disk_used"] <= 2 << 20, "the eviction")

    def test_set_refuses_with_the_reason_and_changes_nothing(self):
        node = self.node()
        before = node.cli("set").stdout
        self.assertFails(node.cli("set", "Port", "1234", check=False), 1, "needs a restart")
        self.assertFails(node.cli("set", "TimeToLive", "300", check=False), 2, "from 1 to 255")
        self.assertFails(node.cli("set", "TimeToLife", "3", check=False), 2, "mean TimeToLive?")
        self.assertEqual(node.cli("set").stdout, before)

    def test_set_lists_no_secret(self):
        node = self.node(ParentProxy=f"ann:secret@127.0.0.1:{self.port()}")
        listed = node.cli("set").stdout + node.cli("set", "--json").stdout
        self.assertIn("ParentProxy = (hidden)@127.0.0.1", listed)
        self.assertNotRegex(listed, f"secret|{node.settings['Key']}")

    def test_connect_disconnect_and_connect_again(self):
        web, ann, bob = self.origin(), self.node(), self.node()
        files = [web.add(f"/{number}") for number in range(3)]
        bob.cli("connect", ann.address)
        wait_until(ann.online, "the call to be returned")
        for file in files:
            ann.get(file.url)
        self.assertServed(bob.get(files[0].url), files[0], "peer")

        bob.cli("disconnect")
        wait_until(lambda: not ann.online(), "the goodbye")
        self.assertIn("p2pcache connect", bob.cli("peers").stdout)
        self.assertServed(bob.get(files[0].url), files[0], "local")
        self.assertServed(bob.get(files[1].url), files[1], "origin")

        bob.cli("connect")
        wait_until(lambda: ann.online() and bob.online(), "the two to meet again")
        self.assertServed(bob.get(files[2].url), files[2], "peer")

    @only_on(*harness.NATIVE)
    def test_connect_says_when_it_cannot(self):
        node = self.node()
        self.assertFails(node.cli("connect", "desk4", check=False), 2, "not an address")
        self.assertFails(node.cli("connect", f"127.0.0.1:{self.port()}", check=False), 1,
                         "does not answer")


class ProxyScript(harness.TestCase):
    BUILDS = harness.NATIVE

    def routes(self, node, *urls):
        """What the script answers for each URL, when a JavaScript engine runs it."""
        script = node.get("/proxy.pac", {"Host": "%s:%d" % node.http_address})
        self.assertEqual(script.headers["Content-Type"], "application/x-ns-proxy-autoconfig")
        caller = f"""
            const shExpMatch = (text, pattern) =>
                RegExp("^" + pattern.replace(/[.]/g, "[.]").replace(/[*]/g, ".*") + "$").test(text);
            for (const url of {json.dumps(urls)})
                console.log(FindProxyForURL(url, new URL(url).hostname));"""
        engine = harness.need("node", "nodejs")
        return harness.run(engine, input=script.body.decode() + caller).stdout.splitlines()

    def test_it_names_the_node_and_falls_back_to_a_direct_connection(self):
        node = self.node()
        ours = "PROXY %s:%d; DIRECT" % node.http_address
        self.assertEqual(self.routes(node, "http://a.example/", "https://a.example/",
                                     "ftp://a.example/", "http://localhost:8000/", node.url("/")),
                         [ours, ours, "DIRECT", "DIRECT", "DIRECT"])

    def test_it_falls_back_to_the_parent_first_and_keeps_its_password(self):
        parent = f"127.0.0.1:{self.port()}"
        node = self.node(ParentProxy=f"ann:secret@{parent}")
        self.assertEqual(self.routes(node, "http://a.example/"),
                         ["PROXY %s:%d; " % node.http_address + f"PROXY {parent}; DIRECT"])
