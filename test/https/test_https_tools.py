"""Real package tools on two machines, through `eval "$(p2pcache env)"`."""

import logging
import signal

import harness
from harness import faults, tools, wait_until
from harness.repositories import payload
from harness.tls import TlsOrigin, authority

BUILDS = harness.NATIVE
SIZE = 20_000


class School(harness.TestCase):
    """Ann and Bob have the TOOL, and their mirror is under PREFIX at a host that is not listed."""

    PREFIX = "/mirror/of"

    def setUp(self):
        lan = self.lan()
        self.web = self.own(TlsOrigin(lan.host()))
        self.addCleanup(lambda: logging.info("---- the origin was asked %s", self.web.requests))
        self.mirror = self.TOOL.Repository(self.web, self.PREFIX)
        self.alpha = self.mirror.publish("alpha", SIZE)
        self.nodes = self.room([lan.host(), lan.host()], CAFile=authority().file)
        self.ann, self.bob = (self.TOOL(self.folder(), node, self.mirror) for node in self.nodes)

    def assertInstalls(self, user, *names):
        user.install(*names)
        self.assertTrue(user.payloads() == {payload(name, SIZE) for name in names})

    def assertLockIsClean(self, user):
        if isinstance(user, tools.Conda):
            user.shell(f"{user.prepare()}; {user.PROGRAM} env export -p ./env >{user.LOCK}")
        if user.LOCK:
            lock = (user.project / user.LOCK).read_text()
            self.assertIn("alpha", lock)
            self.assertNotIn("127.0.0.1", lock)


class Shared:
    def test_a_package_leaves_the_mirror_once_and_a_new_one_is_seen_at_once(self):
        self.assertInstalls(self.ann, "alpha")
        self.assertLockIsClean(self.ann)
        beta = self.mirror.publish("beta", SIZE)
        self.assertInstalls(self.bob, "alpha", "beta")
        for file in self.alpha, beta:
            self.assertEqual(file.bytes_sent, len(file.body), file.requests)

        # conda gives up at a 503 for repodata.json.zst, which this mirror has never had.
        if self.TOOL is not tools.Conda:
            self.web.outage = 503
            self.ann.forget()
            self.assertInstalls(self.ann, "alpha")

        self.nodes[0].cli("set", "Offline", "on")
        self.web.stop()
        self.ann.forget()
        self.assertInstalls(self.ann, "alpha")

    def test_a_peer_with_the_key_cannot_slip_in_a_forgery(self):
        self.mirror.replace("alpha", payload("forged", SIZE))
        self.ann.install("alpha")
        self.mirror.replace("alpha", payload("alpha", SIZE))

        self.bob.env["npm_config_fetch_retries"] = 0  # or pnpm waits for a minute
        done = self.bob.install("alpha", check=False)
        wait_until(lambda: faults.counters(self.nodes[0])["served_bytes"], "Ann to tell her lie")
        self.assertFalse(payload("forged", SIZE) in self.bob.payloads())
        if self.TOOL is not tools.Apt:
            if done.returncode:  # the node could not know the hash
                self.assertIn(self.TOOL, (tools.Pnpm, tools.Conda, tools.Mamba, tools.Go))
                self.assertIn("run it again", done.stderr)
                self.bob.uninstall()
                if self.TOOL is tools.Go:  # a script may run another command first
                    self.bob.shell(f"{self.bob.prepare()}; go list -m")
                self.bob.install("alpha")
            self.assertTrue(self.bob.payloads() == {payload("alpha", SIZE)}, done.stderr)


class Direct:
    def test_it_still_works_and_its_lock_file_is_clean(self):
        self.assertInstalls(self.ann, "alpha")
        self.assertLockIsClean(self.ann)


class Pip(Shared, School):
    TOOL = tools.Pip


class Uv(Shared, School):
    TOOL = tools.Uv

    def test_a_project_keeps_the_real_address_in_its_lock_file(self):
        self.ann.write("project/pyproject.toml", (
            '[project]\nname = "homework"\nversion = "1"\ndependencies = ["alpha"]\n'
            f'[[tool.uv.index]]\nurl = "{self.mirror.url}"\ndefault = true\n'))
        self.ann.shell(f"{self.ann.prepare()}; uv lock")
        lock = (self.ann.project / "uv.lock").read_text()
        self.assertIn(self.alpha.url, lock)
        self.assertNotIn("127.0.0.1", lock)

    def test_a_further_index_does_not_take_the_place_of_the_first(self):
        further = tools.Uv.Repository(self.web, "/further")
        further.publish("beta", SIZE)
        self.ann.env["UV_EXTRA_INDEX_URL"] = further.url
        self.assertInstalls(self.ann, "alpha", "beta")


class Npm(Shared, School):
    TOOL, PREFIX = tools.Npm, ""


class NpmUnderAPath(Shared, School):
    TOOL = tools.Npm


class Pnpm(Shared, School):
    TOOL = tools.Pnpm

    def test_a_package_without_a_hash_is_not_taken_from_a_peer(self):
        self.mirror.publish("hashless", content=payload("forged", SIZE))
        self.ann.install("hashless")
        self.mirror.replace("hashless", payload("hashless", SIZE))
        self.assertInstalls(self.bob, "hashless")
        self.assertNotIn("127.0.0.1", self.bob.lock())


class Yarn1(Direct, School):
    TOOL = tools.Yarn1


class Yarn4(Direct, School):
    TOOL = tools.Yarn4


class Conda(Shared, School):
    TOOL = tools.Conda


class Mamba(Shared, School):
    TOOL = tools.Mamba

    def test_its_cached_index_leads_through_the_node_only_while_that_runs(self):
        beta, _ = self.mirror.publish("beta", SIZE), self.mirror.publish("gamma", SIZE)
        self.assertInstalls(self.bob, "beta")
        self.assertInstalls(self.ann, "alpha")
        self.assertInstalls(self.ann, "alpha", "beta")
        self.assertEqual(beta.bytes_sent, len(beta.body))
        self.nodes[0].stop()
        self.ann.shell(self.ann.command(["gamma"]))
        self.assertTrue(payload("gamma", SIZE) in self.ann.payloads())


class Cargo(Shared, School):
    TOOL = tools.Cargo

    def test_a_project_keeps_its_vendored_sources(self):
        self.ann.command(["alpha"])
        self.ann.write("project/.cargo/config.toml",
                       self.ann.shell("cargo vendor --respect-source-config").stdout)
        self.ann.forget()
        self.web.stop()
        self.ann.shell(f"cd ~; {self.ann.prepare()}; cd project; cargo fetch --offline")


class Go(Shared, School):
    TOOL = tools.Go

    def test_a_program_that_fails_is_not_run_twice(self):
        self.assertInstalls(self.ann, "alpha")
        self.bob.command(["alpha"])
        for name in "go.mod", "go.sum":
            self.bob.write(f"project/{name}", (self.ann.project / name).read_text())
        self.bob.write("project/a.go", 'package a\nimport _ "lab.test/alpha"\n'
                                       '//go:generate sh -c "echo ran; exit 1"\n')
        done = self.bob.shell(f"{self.bob.prepare()}; go generate", check=False)
        self.assertEqual((done.returncode, done.stdout), (1, "ran\n"))
        self.assertIn("run it again", done.stderr)

    def test_an_interrupt_ends_the_script_that_runs_it(self):
        self.ann.command([])
        self.ann.write("project/a.go", 'package a\n//go:generate sh -c "kill -TERM $PPID"\n'
                       .replace("$", "${DOLLAR}"))
        done = self.ann.shell("exec p2pcache with -- go generate", check=False)
        self.assertEqual(done.returncode, -signal.SIGTERM)

    def test_it_goes_direct_when_the_node_has_stopped_since(self):
        variables = self.ann.shell("p2pcache env").stdout
        self.nodes[0].stop()
        self.ann.shell(variables + self.ann.command(["alpha"]))
        self.assertTrue(self.ann.payloads() == {payload("alpha", SIZE)})


class Apt(Shared, School):
    TOOL = tools.Apt

    def test_it_goes_direct_when_the_node_has_stopped_since(self):
        self.ann.prepare()
        self.nodes[0].stop()
        self.assertInstalls(self.ann, "alpha")
