"""Real package tools, each with a home of its own, set up for a school's mirror.

They run on the hosts of a Lan, so the public repositories that they know by heart are out of reach.
"""

import functools
import json
import shlex
import shutil
import unittest
from pathlib import Path

from . import repositories
from .program import ROOT, need, run
from .tls import authority

_BASICS = ("sh", "bash", "env", "cat", "sed", "mv", "uname", "dirname", "basename", "readlink",
           "openssl")


def installed(name, folder="clients/bin"):
    """The path of a tool that .ci/packages/https.sh installs."""
    path = ROOT / ".build" / folder / name
    if not path.exists():
        raise unittest.SkipTest(f"needs {name}, from .ci/packages/https.sh")
    return path


@functools.cache
def _rust(name):
    """The program itself, since rustup's stand-in looks for it in the home folder."""
    rustc = shutil.which("rustc") or installed("rustc")
    return Path(run(rustc, "--print", "sysroot").stdout.strip()) / "bin" / name


class Tool:
    """A user's account on a node's machine, with this tool and no other.

    A subclass names the kind of its Repository, and has programs(), configure() and command().
    """

    LOCK = None  # the file in which it records what it chose

    def __init__(self, folder, node, repository=None):
        self.home, self.node, self.repository = folder, node, repository
        self.project, self.bin = folder / "project", folder / "bin"
        self.project.mkdir()
        self.bin.mkdir()
        for path in map(Path, [*map(need, _BASICS), *self.programs()]):
            (self.bin / path.name).symlink_to(path)
        self.write("bin/p2pcache", "#!/bin/sh\nexec %s \"$@\"\n" % shlex.join(
            node.program.command("-c", node.config))).chmod(0o755)
        self.env = {"HOME": folder, "PATH": self.bin, **dict.fromkeys((
            "SSL_CERT_FILE", "PIP_CERT", "npm_config_cafile", "NODE_EXTRA_CA_CERTS",
            "CONDA_SSL_VERIFY", "MAMBA_SSL_VERIFY", "CARGO_HTTP_CAINFO"), authority().file)}
        if repository:
            self.configure(repository.url)

    def write(self, name, text):
        (self.home / name).parent.mkdir(parents=True, exist_ok=True)
        (self.home / name).write_text(text)
        return self.home / name

    def shell(self, script, **options):
        return self.node.host.run("env", "-i", *(f"{name}={value}" for name, value in
                                                 self.env.items()),
                                  "sh", "-ec", script, cwd=self.project, **options)

    def prepare(self, course=None):
        """The line of shell that sends the tool through the node."""
        return 'eval "$(p2pcache env%s)"' % (f" --course {shlex.quote(course)}" if course else "")

    def variables(self):
        """What prepare() would evaluate."""
        return self.shell("p2pcache env").stdout

    def install(self, *names, direct=False, course=None, **options):
        first = ":" if direct else self.prepare(course)
        return self.shell(f"{first}\n{self.command(names)}", **options)

    def record(self, title, *names, flags="", **options):
        """Installs them under `p2pcache record`."""
        return self.shell(f"p2pcache record --title {shlex.quote(title)} {flags} -- "
                          + self.command(names), **options)

    def lock(self):
        """The text of its lock file, if it has written one."""
        path = self.project / (self.LOCK or "none")
        return path.read_text() if path.exists() else None

    def payloads(self):
        """What the packages that it has unpacked carry."""
        return {path.read_bytes() for path in self.home.rglob("payload.bin") if path.is_file()}

    def uninstall(self):
        """Removes the packages and the lock file, and leaves the tool's own cache warm."""
        (self.project / (self.LOCK or "none")).unlink(missing_ok=True)
        for name in self.SCRATCH:
            if name.startswith("project/"):
                shutil.rmtree(self.home / name, ignore_errors=True)

    def forget(self):
        """Removes the packages, and the tool's own cache of them."""
        for name in self.SCRATCH:
            shutil.rmtree(self.home / name, ignore_errors=True)


class Pip(Tool):
    Repository, SCRATCH = repositories.PyPI, ("project/site", ".cache")

    def programs(self):
        return [installed("pip"), installed("python3")]

    def configure(self, url):
        self.write(".config/pip/pip.conf",
                   f"[global]\nindex-url = {url}\nretries = 0\ndisable-pip-version-check = yes\n")

    def command(self, names):
        return f"pip install --target site {' '.join(names)}"


class Uv(Pip):
    def programs(self):
        return [installed("uv"), installed("python3")]

    def configure(self, url):
        self.write(".config/uv/uv.toml", f'[pip]\nindex-url = "{url}"\n')

    def command(self, names):
        return f"uv pip install --target site {' '.join(names)}"


class Npm(Tool):
    Repository, LOCK = repositories.Npm, "package-lock.json"
    SCRATCH = ("project/node_modules", ".npm", ".cache", ".local", ".yarn")

    def programs(self):
        return [need("node", "nodejs"), need("npm")]

    def configure(self, url):
        self.write(".npmrc", f"registry={url}/\naudit=false\nupdate-notifier=false\n"
                             "fetch-retries=0\n")
        self.write("project/package.json", json.dumps({"name": "homework", "license": "MIT"}))

    def command(self, names):
        return f"npm install {' '.join(names)}"


class Pnpm(Npm):
    LOCK = "pnpm-lock.yaml"

    def programs(self):
        return [installed("pnpm", "js/node_modules/.bin"), *super().programs()]

    def command(self, names):
        return f"pnpm add {' '.join(names)}"


class Yarn1(Npm):
    LOCK = "yarn.lock"

    def programs(self):
        return [installed("yarn", "js/node_modules/.bin"), *super().programs()]

    def command(self, names):
        return f"yarn add --cache-folder ~/.cache/yarn {' '.join(names)}"


class Yarn4(Npm):
    LOCK = "yarn.lock"

    def programs(self):
        return [installed("yarn", "berry/node_modules/.bin"), *super().programs()]

    def configure(self, url):
        super().configure(url)
        self.write("project/yarn.lock", "")
        self.write(".yarnrc.yml", f"npmRegistryServer: {url}\nenableTelemetry: false\n"
                                  "nodeLinker: node-modules\n")

    def command(self, names):
        return f"yarn add {' '.join(names)}"


class Conda(Tool):
    Repository, LOCK, PROGRAM = repositories.Conda, "environment.yml", "conda"
    SCRATCH = ("project/env", "pkgs", ".cache")

    def programs(self):
        return [installed(self.PROGRAM)]

    def configure(self, url):
        self.env.update(CONDA_PKGS_DIRS=self.home / "pkgs", MAMBA_ROOT_PREFIX=self.home / "mamba")
        self.write(".condarc", f"channel_alias: {url}\nnumber_channel_notices: 0\n"
                               "remote_max_retries: 1\n")

    def command(self, names):
        return f"{self.PROGRAM} create -y -p ./env --override-channels -c lab {' '.join(names)}"


class Mamba(Conda):
    PROGRAM = "mamba"


class Cargo(Tool):
    Repository, LOCK, SCRATCH = repositories.Cargo, "Cargo.lock", (".cargo/registry",)

    def programs(self):
        return [_rust("cargo"), _rust("rustc")]

    def configure(self, url):
        self.write(".cargo/config.toml", '[net]\nretry = 0\n[source.crates-io]\n'
                   f'replace-with = "school"\n[source.school]\nregistry = "sparse+{url}/"\n')
        self.write("project/src/lib.rs", "")

    def command(self, names):
        self.write("project/Cargo.toml", '[package]\nname = "homework"\nedition = "2021"\n'
                   '[dependencies]\n' + "".join(f'{name} = "1"\n' for name in names))
        return "cargo fetch"


class Go(Tool):
    """Its go.sum stands in for the checksum database, which is out of reach."""

    Repository, LOCK, SCRATCH = repositories.GoProxy, "go.sum", ("go", ".cache")

    def programs(self):
        return [installed("go")]

    def configure(self, url):
        self.write(".config/go/env", f"GOPROXY={url}\nGOFLAGS=-modcacherw\n")
        self.write(".config/go/telemetry/mode", "off")  # or a child outlives the command
        self.write("project/go.mod", "module homework\n")

    def command(self, names):
        self.write("project/go.sum", "".join(self.repository.sums[name] for name in names))
        return "go get " + " ".join(f"lab.test/{name}" for name in names)


class Apt(Tool):
    """A system in the home folder, with the method that `p2pcache install --https` writes."""

    Repository, SCRATCH = repositories.Debian, ("project/debs", "var/lib/apt/lists")

    def programs(self):
        return [need("apt-get", "apt"), *map(need, ("dpkg", "mkdir", "find", "grep"))]

    def prepare(self, course=None):
        system = self.home / "system"
        if not system.exists():
            self.write("system/etc/apt/apt.conf.d/70debconf", "")
            self.node.cli("install", "--https", "--root", system)
            for name in "etc/p2pcache/apt-https", "etc/apt/apt.conf.d/99p2pcache-https":
                text = (system / name).read_text().replace("/usr/local/", f"{system}/usr/local/")
                self.write(name, text.replace("/etc/", f"{self.home}/etc/")).chmod(0o755)
        return ":"

    def variables(self):
        return self.prepare() + "\n"

    def configure(self, url):
        for name in ("status", "etc/apt/apt.conf.d/00empty", "etc/apt/preferences.d/empty",
                     "var/cache/apt/archives/partial/empty"):
            self.write(name, "")
        self.write("etc/apt/sources.list", f"deb [trusted=yes arch=amd64] {url} lab main\n")
        self.env["APT_CONFIG"] = self.write("apt.conf", (
            f'Dir "{self.home}"; Dir::State::status "{self.home}/status";\n'
            'APT::Sandbox::User "root"; APT::Architecture "amd64"; Acquire::Languages "none";\n'
            f'Acquire::Retries "0"; Acquire::https::CaInfo "{authority().file}";\n'))

    def command(self, names):
        return ("mkdir -p debs ~/var/lib/apt/lists/partial; cd debs; apt-get update\n"
                f"apt-get download {' '.join(names)}")

    def payloads(self):
        return {path.read_bytes() for path in self.project.glob("debs/*.deb")}
