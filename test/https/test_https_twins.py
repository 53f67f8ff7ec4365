"""A command gives the same result through the node as it does direct, and costs no more.

Each row is run by two users with the same settings, of whom one has evaluated `p2pcache env`.
The slower tools run only some of their rows, unless the environment has TWINS=all.
"""

import base64
import dataclasses
import fnmatch
import json
import logging
import os
import string
import types

import harness
from harness import faults, repositories, tools
from harness.tls import SchoolProxy, TlsOrigin, authority

BUILDS = harness.NATIVE
SIZE, HISTORY = 20_000, 1000
LOGIN = base64.b64encode(b"ann:secret").decode()

# These differ from one run to the next, or from one folder to another.
UNSTEADY = ("*.pyc", "*/RECORD", "*/uv_cache.json", "*/.modules.yaml", "*/.pnpm-workspace-state*",
            "env/conda-meta/history", "env/conda-meta/created_at")


@dataclasses.dataclass
class Row:
    """A script, with the `files` below the home folder and the `env` that it runs with.

    In all three, $MAIN is the mirror of the user's settings, $OTHER has other builds of the same
    packages, $PRIVATE wants a login, and $SPLIT has its files on another host. Each of these also
    has a _HOST. $PROXY is the school's.

    shared: whether the packages that it fetches must end up in the node.
    before: a script that runs first, without the node.
    then: a function of the Twins, called between `p2pcache env` and the script.
    """

    script: str
    files: dict = dataclasses.field(default_factory=dict)
    env: dict = dataclasses.field(default_factory=dict)
    shared: bool = True
    fails: bool = False
    before: str = ":"
    then: object = None


def stop_the_node(twins):
    twins.node.stop()


def distrust_the_mirror(twins):
    """Only the tool's own settings know the mirror's authority."""
    twins.node.restart(CAFile=None)


def late(program, script):
    """As when /etc/profile.d runs before ~/.profile."""
    return Row(f"PATH=~/.local/bin:$PATH; {script}", {".local/bin/empty": ""},
               before=f"mv ~/bin/{program} ~/.local/bin")


class Twins(harness.TestCase):
    """Makes a test of each of a subclass's ROWS."""

    NAMES = "alpha", "beta"
    ALWAYS = None  # the names of the rows that run without TWINS=all, if not all do

    def __init_subclass__(cls):
        for name, row in cls.ROWS.items():
            if cls.ALWAYS is None or name in cls.ALWAYS or os.environ.get("TWINS") == "all":
                setattr(cls, "test_" + name.replace(" ", "_"),
                        lambda self, row=row: self.compare(row))

    def setUp(self):
        lan = self.lan()
        self.far = lan.host()
        self.node = self.node(lan.host(), CAFile=authority().file)
        self.mirrors = {"MAIN": self.mirror("main", ""), "OTHER": self.mirror("other", "/other"),
                        "PRIVATE": self.mirror("private", "/private")}
        self.mirrors["SPLIT"] = self.mirror("split", "/split", self.mirrors["OTHER"].origin)
        self.mirrors["PRIVATE"].origin.login = f"Basic {LOGIN}"
        self.proxy = self.own(SchoolProxy(self.far, [one.origin for one in self.mirrors.values()]))
        self.words = {"PROXY": self.proxy.url(""), "IP": self.far.ip}
        for name, mirror in self.mirrors.items():
            self.words.update({name: mirror.url, f"{name}_HOST": mirror.origin.authority})

    def mirror(self, build, prefix, files_origin=None):
        origin = self.own(TlsOrigin(self.far, context=authority().context(
            f"IP:{self.far.ip},DNS:localhost")))  # behind a proxy, npm takes any address for that
        self.addCleanup(lambda: logging.info("---- %s was asked %s", build, origin.requests))
        mirror = self.TOOL.Repository(origin, prefix, files_origin)
        for name in self.NAMES:
            mirror.history = HISTORY if name == "alpha" and build in ("main", "other") else 0
            mirror.publish(name, content=repositories.payload(f"{build} {name}", SIZE))
        return mirror

    def fill(self, text):
        return string.Template(text).safe_substitute(self.words)

    def user(self, row):
        user = self.TOOL(self.folder(), self.node, self.mirrors["MAIN"])
        user.command(["alpha"])  # for the project's files that it writes
        for name, text in row.files.items():
            user.write(name, self.fill(text))
        user.env.update({name: self.fill(value) for name, value in row.env.items()})
        user.shell(self.fill(row.before))
        return user

    def bytes_sent(self):
        return sum(mirror.file_bytes + mirror.index_bytes for mirror in self.mirrors.values())

    def outcome(self, user, script):
        sent, tunnels = self.bytes_sent(), self.proxy.tunnels
        done = user.shell(self.fill(script), check=False)
        logging.info("---- %s\n%s%s", script[-200:], done.stdout[-500:], done.stderr[-1000:])
        files = {str(path.relative_to(user.project)):
                 path.read_bytes().replace(bytes(user.home), b"~")
                 for path in user.project.rglob("*") if path.is_file()}
        return types.SimpleNamespace(
            status=done.returncode, payloads=user.payloads(), proxied=self.proxy.tunnels > tunnels,
            bytes=self.bytes_sent() - sent,
            files={name: content for name, content in files.items()
                   if not any(fnmatch.fnmatch(name, pattern) for pattern in UNSTEADY)})

    def compare(self, row):
        direct = self.outcome(self.user(row), row.script)
        self.assertEqual(direct.status != 0, row.fails, "the row is wrong, even without a node")

        user = self.user(row)
        variables = user.variables()
        if row.then:
            row.then(self)
        through = self.outcome(user, variables + "THROUGH=1\n" + row.script)

        self.assertEqual(through.status, direct.status)
        self.assertTrue(through.payloads == direct.payloads, "another build was installed")
        self.assertEqual(sorted(through.files), sorted(direct.files))
        for name, content in direct.files.items():
            if through.files[name] != content:
                self.fail(f"{name} differs:\n{through.files[name][:1500]}\n{content[:1500]}")
        self.assertEqual(through.proxied, direct.proxied)
        self.assertLessEqual(through.bytes, 1.05 * direct.bytes)
        if row.shared:
            self.assertShared()

    def assertShared(self):
        faults.settle(self.node)
        stored = b"".join(path.read_bytes() for path in faults.segments(self.node))
        fetched = [file for mirror in self.mirrors.values() for file in mirror.files.values()
                   if file.bytes_sent]
        self.assertTrue(fetched)
        for file in fetched:
            self.assertTrue(file.body[5000:5100] in stored, f"{file.url} went past the node")


PIP, UV = "pip install --no-compile --target site", "uv pip install --target site"
NETRC = {".netrc": "machine $IP login ann password secret\n"}
VENV = "python3 -m venv --without-pip --system-site-packages ~/venv"


class Pip(Twins):
    TOOL = tools.Pip
    ALWAYS = {"a plain install", "a typed index", "an extra index in the settings",
              "a virtual environment with an index of its own", "a login in netrc",
              "a proxy in the settings", "a node that has stopped"}
    ROWS = {
        "a plain install": Row(f"{PIP} alpha"),
        "a package that does not exist": Row(f"{PIP} gamma", shared=False, fails=True),
        "a typed index": Row(f"{PIP} --index-url $OTHER alpha"),
        "a typed index in short": Row(f"{PIP} -i$OTHER beta", shared=False),
        "a typed extra index": Row(f"{PIP} -i $MAIN/none --extra-index-url=$OTHER beta"),
        "an extra index in the settings": Row(f"{PIP} beta", {
            ".pip/pip.conf": "[install]\nindex-url = $MAIN/none\nextra-index-url = $OTHER\n"}),
        "an index in a variable": Row(f"PIP_INDEX_URL=$OTHER {PIP} beta"),
        "an index in the requirements": Row(f"{PIP} -r needs.txt", shared=False, files={
            "project/needs.txt": "--index-url $OTHER\nbeta\n"}),
        "a virtual environment with an index of its own": Row(
            f"PATH=~/venv/bin:$PATH; python -m {PIP} beta", before=VENV,
            files={"venv/pip.conf": "[global]\nindex-url = $OTHER\n"}),
        "a login in netrc": Row(f"{PIP} -i $PRIVATE beta", NETRC, shared=False),
        "a login in the address": Row(
            f"{PIP} -i https://ann:secret@$PRIVATE_HOST/private/simple beta", shared=False),
        "a proxy for plain http": Row(f"{PIP} beta", env={"http_proxy": "$PROXY"}, shared=False),
        "a proxy for https": Row(f"{PIP} beta", env={"https_proxy": "$PROXY"}, shared=False),
        "a proxy in the settings": Row(f"{PIP} beta", shared=False, files={
            ".pip/pip.conf": "[global]\nproxy = $PROXY\n"}),
        "a typed proxy": Row(f"{PIP} --proxy $PROXY beta", shared=False),
        "a report": Row(f"{PIP} --report report.json beta", shared=False),
        "a lock file": Row("pip lock beta", shared=False),
        "an index for downloads only": Row("pip -q download beta", files={
            ".pip/pip.conf": "[download]\nindex-url = $OTHER\n"}),
        "several extra indexes": Row(f"{PIP} -i $MAIN/none beta", {
            ".pip/pip.conf": "[global]\nextra-index-url =\n  $MAIN/nil\n  $OTHER\n"}),
        "an abbreviated option": Row(f"{PIP} --index-u $OTHER beta", shared=False),
        "isolation": Row(f"PIP_EXTRA_INDEX_URL=$MAIN {PIP} --isolated -i $OTHER/none beta",
                         shared=False, fails=True),
        "the address of a wheel": Row(
            f"{PIP} https://$MAIN_HOST/packages/ab/beta-1.0-py3-none-any.whl", shared=False),
        "a folder of links": Row(f"{PIP} --no-index -f $OTHER/beta/ beta", shared=False),
        "a tool that the login script cannot see yet": late("pip", f"{PIP} beta"),
        "its settings": Row("pip config list >settings", shared=False),
        "a node that has stopped": Row(f"{PIP} beta", shared=False, then=stop_the_node),
        "an authority that the node lacks": Row(f"{PIP} beta", shared=False,
                                                then=distrust_the_mirror),
    }


PYPROJECT = ('[project]\nname = "homework"\nversion = "1"\ndependencies = ["beta"]\n'
             '[[tool.uv.index]]\nurl = "$OTHER"\ndefault = true\n')


class Uv(Twins):
    TOOL = tools.Uv
    ROWS = {
        "a plain install": Row(f"{UV} alpha"),
        "a package that does not exist": Row(f"{UV} gamma", shared=False, fails=True),
        "a typed index": Row(f"{UV} --index-url $OTHER alpha"),
        "a typed default index": Row(f"{UV} --default-index=$OTHER beta"),
        "a typed extra index": Row(f"{UV} --extra-index-url $OTHER beta"),
        "a typed index with a name": Row(f"{UV} --index lab=$OTHER beta", shared=False),
        "an index in a variable": Row(f"UV_DEFAULT_INDEX=$OTHER {UV} beta", shared=False),
        "an index in the projects settings": Row(f"{UV} beta", shared=False, files={
            "project/uv.toml": '[pip]\nindex-url = "$OTHER"\n'}),
        "an index in pyproject": Row(f"{UV} beta", {"project/pyproject.toml": PYPROJECT},
                                     shared=False, before=": >~/.config/uv/uv.toml"),
        "an index in the requirements": Row(f"{UV} -r needs.txt", shared=False, files={
            "project/needs.txt": "--index-url $OTHER\nbeta\n"}),
        "a login in netrc": Row(f"{UV} -i $PRIVATE beta", NETRC, shared=False),
        "a proxy for plain http": Row(f"{UV} beta", env={"http_proxy": "$PROXY"}, shared=False),
        "a proxy for everything": Row(f"{UV} beta", env={"ALL_PROXY": "$PROXY"}, shared=False),
        "a list of indexes in the settings": Row(f"{UV} beta", shared=False, files={
            ".config/uv/uv.toml": '[[index]]\nurl = "$OTHER"\n'
                                  '[[index]]\nurl = "$MAIN"\ndefault = true\n'}),
        "a project in another folder": Row(f"{UV} --directory web beta", shared=False, files={
            "project/web/uv.toml": '[pip]\nindex-url = "$OTHER"\n'}),
        "a typed file of settings": Row(f"{UV} --config-file own.toml beta", shared=False, files={
            "project/own.toml": '[pip]\nindex-url = "$OTHER"\n'}),
        "a tool that the login script cannot see yet": late("uv", f"{UV} beta"),
        "work offline after an install": Row(f"{UV} beta; {UV}2 --offline beta"),
        "work offline after a direct install": Row(f"{UV}2 --offline beta", shared=False,
                                                   before=f"{UV} beta"),
        "compiled requirements": Row(
            "uv pip compile --emit-index-url needs.in -o needs.txt\n"
            "uv pip compile needs.in -o pylock.toml", {"project/needs.in": "beta\n"}, shared=False),
        "a lock file": Row("uv lock", {"project/pyproject.toml": PYPROJECT}, shared=False),
        "a node that has stopped": Row(f"{UV} beta", shared=False, then=stop_the_node),
    }


NPM_LOGIN = {"project/.npmrc": f"registry=$PRIVATE/\n//$PRIVATE_HOST/private/:_auth={LOGIN}\n"}
NEEDS_BETA = {"project/package.json": json.dumps({"name": "a", "dependencies": {"beta": "1"}})}


def rows_of(add):
    """What npm and pnpm have in common."""
    return {
        "a plain install": Row(f"{add} alpha"),
        "a package that does not exist": Row(f"{add} gamma", shared=False, fails=True),
        "a registry in the projects settings": Row(f"{add} beta",
                                                   {"project/.npmrc": "registry=$OTHER/\n"}),
        "a typed registry": Row(f"{add} --registry $OTHER/ beta", shared=False),
        "a registry for a scope": Row(f"{add} @lab/gamma beta", shared=False,
                                      files={"project/.npmrc": "@lab:registry=$OTHER/\n"}),
        "a login in the projects settings": Row(f"{add} beta", NPM_LOGIN, shared=False),
        "the address of a tarball": Row(f"{add} $MAIN/beta/-/beta-1.0.0.tgz", shared=False),
        "a proxy for plain http": Row(f"{add} beta", env={"http_proxy": "$PROXY"}, shared=False),
        "a proxy in the settings": Row(f"{add} beta", {"project/.npmrc": "https-proxy=$PROXY\n"},
                                       shared=False),
        "a registry in a variable": Row(f"NPM_CONFIG_REGISTRY=$OTHER/ {add} beta", shared=False),
        "a project in another folder": Row(f"{add} -C web beta", shared=False, files={
            "project/web/package.json": "{}", "project/web/.npmrc": "registry=$OTHER/\n"}),
        "a node that has stopped": Row(f"{add} beta", shared=False, then=stop_the_node),
    }


class Npm(Twins):
    TOOL, NAMES = tools.Npm, ("alpha", "beta", "@lab/gamma")
    ALWAYS = {"a plain install", "a registry in the projects settings", "a registry for a scope",
              "a login in the projects settings", "a lock file that names the public registry",
              "a lock file that names another mirror", "a script that installs in another project",
              "a lock file with a registry for a scope"}
    ROWS = {
        **rows_of("npm install"),
        "a lock file with a registry for a scope": Row(
            "npm ci", {"project/.npmrc": "@lab:registry=$OTHER/\n"},
            before="npm install --package-lock-only @lab/gamma beta"),
        "a lock file with a scope and an address": Row(
            "npm ci", {"project/.npmrc": "@lab:registry=$OTHER/\n"}, shared=False,
            before="npm install --package-lock-only @lab/gamma $OTHER/beta/-/beta-1.0.0.tgz"),
        "work offline in a second project": Row(
            "npm install beta; cd web; npm install --offline beta",
            {"project/web/package.json": "{}"}),
        "work offline after a direct install": Row(
            "cd web; npm install --offline beta", {"project/web/package.json": "{}"},
            before="npm install beta", shared=False),
        "pack and view": Row("npm pack beta; npm view beta dist.tarball >seen", shared=False),
        "a lock file that names the public registry": Row("npm ci", NEEDS_BETA, before=(
            "npm install --package-lock-only\n"
            'sed -i "s|$MAIN/|$(npm config get registry --userconfig none)|" package-lock.json')),
        "a lock file that names another mirror": Row(
            "npm ci", NEEDS_BETA, shared=False,
            before="npm install --package-lock-only --registry $OTHER/"),
        "a dependency that is an address": Row("npm install", shared=False, files={
            "project/package.json": json.dumps({"name": "a", "dependencies": {
                "beta": "$MAIN/beta/-/beta-1.0.0.tgz"}})}),
        "a script that installs in another project": Row("npm install", shared=False, files={
            "project/package.json": json.dumps({"name": "a", "scripts": {
                "postinstall": "cd web && npm install beta"}}),
            "project/web/package.json": "{}", "project/web/.npmrc": "registry=$OTHER/\n"}),
    }


class Pnpm(Twins):
    TOOL, NAMES = tools.Pnpm, Npm.NAMES
    ALWAYS = {"a plain install", "a registry in the projects settings", "a registry for a scope",
              "two registries with one name and version", "a lock file with addresses",
              "a registry in the workspaces settings"}
    ROWS = {
        **rows_of("pnpm add"),
        "two registries with one name and version": Row(
            "pnpm add beta@1.0.0; cd ~/project/web; pnpm add beta@1.0.0",
            {"project/web/package.json": "{}", "project/web/.npmrc": "registry=$OTHER/\n"}),
        "work offline in a second project": Row(
            "pnpm add beta; cd web; pnpm add --offline beta", {"project/web/package.json": "{}"}),
        "a lock file with addresses": Row("pnpm add beta", shared=False, files={
            "project/pnpm-workspace.yaml": "lockfileIncludeTarballUrl: true\n"}),
        "a registry for a scope": Row("pnpm add @lab/gamma beta",
                                      {"project/.npmrc": "@lab:registry=$OTHER/\n"}),
        "tarballs on another host": Row(
            "pnpm add beta", {"project/.npmrc": "registry=$SPLIT/\n"}, shared=False),
        "a registry in the workspaces settings": Row("pnpm add beta", shared=False, files={
            "project/pnpm-workspace.yaml": "registry: $OTHER/\n"}),
    }


class Cargo(Twins):
    TOOL = tools.Cargo
    ROWS = {
        "a plain fetch": Row("cargo fetch"),
        "a fetch and then work offline": Row("cargo fetch; cargo tree --offline >tree"),
        "work offline after a direct fetch": Row("cargo tree --offline >tree", shared=False,
                                                 before="cargo fetch"),
        "more work after a direct fetch": Row("cargo fetch; cargo tree >tree", shared=False,
                                              before="cargo fetch"),
        "adding offline what was fetched before": Row(
            "cargo fetch; cargo remove alpha; cargo add --offline alpha"),
        "vendored sources": Row("cargo vendor --respect-source-config >settings", shared=False),
        "a mirror in the projects settings": Row("cargo fetch", shared=False, files={
            "project/.cargo/config.toml": '[source.crates-io]\nreplace-with = "own"\n'
                                          '[source.own]\nregistry = "sparse+$OTHER/"\n'}),
        "a typed mirror": Row("""cargo fetch --config 'source.school.registry="sparse+$OTHER/"'""",
                              shared=False),
        "a second registry": Row(
            """echo 'beta = {version = "1", registry = "own"}' >>Cargo.toml; cargo fetch""",
            {"project/.cargo/config.toml": '[registries.own]\nindex = "sparse+$OTHER/"\n'},
            shared=False),
        "a project in another folder": Row("cd ~; cargo fetch --manifest-path project/Cargo.toml"),
        "a mirror in a variable": Row(
            "cargo fetch", {".cargo/config.toml": '[source.crates-io]\nreplace-with = "own"\n'},
            {"CARGO_REGISTRIES_OWN_INDEX": "sparse+$OTHER/"}, shared=False),
        "a search": Row("cargo search beta 2>said", shared=False, fails=True),
        "a proxy for plain http": Row("cargo fetch", env={"http_proxy": "$PROXY"}, shared=False),
        "a proxy in the settings": Row("cargo fetch", shared=False, files={
            "project/.cargo/config.toml": '[http]\nproxy = "$PROXY"\n'}),
        "a node that has stopped": Row("cargo fetch", shared=False, then=stop_the_node),
    }


def conda_rows_of(program):
    """What conda and mamba have in common."""
    create = f"{program} create -y -p ./env"
    named = f"{create} --override-channels -c lab"
    export = "conda list" if program == "conda" else "mamba env export"
    return {
        "a plain install": Row(f"{named} alpha; {export} -p ./env --explicit >list"),
        "a typed address": Row(f"{create} --override-channels -c $OTHER/lab beta"),
        "an address in the settings": Row(f"{create} beta", {
            ".condarc": "channel_alias: $MAIN\nchannels:\n  - $MAIN/lab\n"}),
        "default channels": Row(f"{create} beta", {
            ".condarc": "channels:\n  - defaults\ndefault_channels:\n  - $OTHER/lab\n"},
            shared=program == "mamba"),
        "a custom channel": Row(f"{named} beta", {".condarc": "custom_channels:\n  lab: $OTHER\n"}),
        "a file of the environment": Row(f"{program} env create -y -p ./env -f needs.yml", {
            "project/needs.yml": "channels:\n- lab\ndependencies:\n- beta\n"}),
        "an explicit list": Row(f"{create} --file list", shared=False, files={
            "project/list": "@EXPLICIT\n$MAIN/lab/noarch/beta-1.0-0.tar.bz2\n"}),
        "a shell that has been set up": Row(
            f"""export MAMBA_EXE=~/bin/mamba
            eval "$({program} shell{'.posix hook' if program == 'conda' else ' hook -s posix'})"
            [ -z "$THROUGH" ] || eval "$(p2pcache env)"; {named} beta; {program} activate ./env"""),
        "a proxy for plain http": Row(f"{named} beta", env={"http_proxy": "$PROXY"}, shared=False),
        "a proxy in the settings": Row(f"{named} beta", shared=False, files={
            ".config/conda/condarc": "proxy_servers:\n  http: $PROXY\n  https: $PROXY\n"}),
        "a node that has stopped": Row(f"{named} beta", shared=False, then=stop_the_node),
    }


class Mamba(Twins):
    TOOL = tools.Mamba
    ALWAYS = {"a plain install", "a mirrored channel", "a file of the environment",
              "a node that has stopped"}
    ROWS = {
        **conda_rows_of("mamba"),
        "a mirrored channel": Row("mamba create -y -p ./env --override-channels -c lab beta", {
            ".mambarc": "mirrored_channels:\n  lab:\n    - $OTHER/lab\n"}),
    }


class Conda(Twins):
    TOOL, ALWAYS = tools.Conda, {"a custom channel"}
    ROWS = conda_rows_of("conda")


GO = "go get lab.test/alpha"


class Go(Twins):
    TOOL = tools.Go
    ROWS = {
        "a plain get": Row(GO),
        "a module that does not exist": Row("GONOSUMDB=lab.test GOPROXY=${GOPROXY:-$MAIN} "
                                            "go get lab.test/gamma", shared=False, fails=True),
        "a setting that is made later": Row(
            "go env -w GOPROXY=$MAIN/none; " + GO, shared=False, fails=True),
        "a proxy for plain http": Row(GO, env={"http_proxy": "$PROXY"}, shared=False),
        "a proxy for https": Row(GO, env={"https_proxy": "$PROXY"}, shared=False),
        "a node that has stopped": Row(GO, shared=False, then=stop_the_node),
    }
