"""What is shipped: the source tarball, the program that it installs, and the USB stick.

All of it is made in an unpacked `make dist`, away from the checkout and from git. Only the
cross-compiled programs are borrowed from the checkout, since each takes a minute.
"""

import functools
import os
import re
import shutil
import struct
from xml.etree import ElementTree

import harness
from harness import need, run

BUILDS = ("native",)

SIZE_LIMIT = 600_000
COMPILERS = {
    "x86_64": {"x86_64-linux-musl-gcc": "musl-tools"},
    "i686": {"i386-linux-musl-gcc": "musl-dev:i386", "i686-linux-gnu-gcc": "gcc-i686-linux-gnu"},
    "aarch64": {"aarch64-linux-musl-gcc": "musl-dev:arm64",
                "aarch64-linux-gnu-gcc": "gcc-aarch64-linux-gnu"},
    "arm": {"arm-linux-musleabi-gcc": "musl-dev:armel",
            "arm-linux-gnueabi-gcc": "gcc-arm-linux-gnueabi"},
}
FOR_LINUX = [f"p2pcache-linux-{cpu}" for cpu in COMPILERS]
BINARIES = [*FOR_LINUX, "p2pcache.exe"]
TEXTS = ["README.txt", "p2pcache.conf.example"]

lab = harness.Lab()
tearDownModule = lab.close


@functools.cache
def source_tree():
    folder = lab.folder()
    run("make", "dist", f"TARBALL={folder}/dist.tar.gz", cwd=harness.ROOT)
    run("tar", "-xzf", "dist.tar.gz", cwd=folder)
    tree, = folder.glob("p2pcache-*")
    return tree


def make(*args, **options):
    return run("make", *args, cwd=source_tree(), timeout_s=None, **options)


def borrow(target):
    (source_tree() / target).parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(harness.make(target), source_tree() / target)


@functools.cache
def stick():
    need("i686-w64-mingw32-gcc", "gcc-mingw-w64-i686-win32")
    for tools in COMPILERS.values():
        for tool, package in tools.items():
            need(tool, package)
    for cpu in COMPILERS:
        borrow(f".build/{cpu}/p2pcache")
    borrow(".build/win32/resources.o")
    borrow(".build/win32/p2pcache.exe")
    (source_tree() / "p2pcache.key").write_text("the builder's own key\n")
    make("usb")
    return source_tree() / "usb"


def emulated(cpu, qemu, model):
    return harness.Program(need(qemu, "qemu-user"), "-cpu", model,
                           stick() / f"p2pcache-linux-{cpu}")


class Story(harness.TestCase):
    TIME_LIMIT_S = 1200  # the first test waits for the compilers

    def assertCaches(self, program):
        file = self.origin().add("/file", size=100_000)
        node = self.node(program=program)
        self.assertServed(node.get(file.url), file, "origin")
        self.assertServed(node.get(file.url), file, "local")


class Tarball(Story):
    def test_holds_the_sources_and_nothing_built(self):
        listing = run("tar", "-tzf", source_tree().parent / "dist.tar.gz").stdout.splitlines()
        top = {name.split("/")[1] for name in listing}
        self.assertEqual({name for name in top if not name.startswith(".")},
                         {"p2pcache.c", "sha1.c", "sha1.h", "ini.h", "test",
                          "p2pcache.conf.example", "Makefile", "README"})
        self.assertEqual([name for name in listing if re.search(r"\.(pyc|key)$|/sim$", name)], [])

    def test_installs_a_program_that_serves_a_hit(self):
        root = self.folder() / "staging area"
        make("install", f"DESTDIR={root}", "PREFIX=/opt/lab", "CFLAGS=-O0")
        for name in "doc/p2pcache/README", "man/man1/p2pcache.1", "bash-completion/completions":
            self.assertTrue((root / "opt/lab/share" / name).exists(), name)
        installed = harness.Program(root / "opt/lab/bin/p2pcache")
        version = source_tree().name.removeprefix("p2pcache-")
        self.assertRegex(version, r"^\d+\.\d+")
        self.assertIn(version, installed.run("--version", home=root).stdout)
        self.assertCaches(installed)
        make("uninstall", f"DESTDIR={root}", "PREFIX=/opt/lab")
        self.assertEqual([path for path in root.rglob("*") if "p2pcache" in path.name], [])

    def test_uninstall_spares_the_program_of_a_service(self):
        root = self.folder()
        make("install", f"DESTDIR={root}", "CFLAGS=-O0")
        self.cli("install", "--root", root, "-o", "Key=ours")
        refusal = make("uninstall", f"DESTDIR={root}", check=False)
        self.assertIn("p2pcache uninstall", refusal.stderr)
        self.assertTrue((root / "usr/local/bin/p2pcache").exists())

    def test_names_the_package_of_a_missing_cross_compiler(self):
        attempt = make("--always-make", "windows", "cc.win32=no-such-compiler", check=False)
        self.assertNotEqual(attempt.returncode, 0)
        self.assertIn("apt install gcc-mingw-w64-i686-win32", attempt.stderr)


class Stick(Story):
    def test_holds_the_programs_the_texts_and_no_key(self):
        self.assertCountEqual([file.name for file in stick().iterdir()],
                              [*BINARIES, *TEXTS, "linux.sh"])

    def test_the_launcher_works_where_no_file_may_be_run(self):
        fat32, root, scratch = self.folder() / "CLÉ USB", self.folder(), self.folder()
        shutil.copytree(stick(), fat32, copy_function=shutil.copyfile)
        (fat32 / "p2pcache.conf").write_text("Group = 7b\r\n")

        def launch(*args):
            return run("sh", "CLÉ USB/linux.sh", *args, cwd=fat32.parent, check=False,
                       env={"HOME": scratch, "TMPDIR": scratch}).returncode

        self.assertEqual((launch("install", "--root", root), launch("nonsense")), (0, 2))
        self.assertIn("Group = 7b", (root / "etc/p2pcache/p2pcache.conf").read_text())
        self.assertIn((fat32 / "p2pcache.key").read_text().strip(),
                      (root / "etc/p2pcache/p2pcache.key").read_text())
        self.assertEqual(list(scratch.iterdir()), [])
        self.assertCaches(harness.Program(root / "usr/local/bin/p2pcache"))

    def test_the_launcher_picks_the_program_for_the_processor(self):
        folder = self.folder()
        shutil.copy(stick() / "linux.sh", folder)
        for cpu in COMPILERS:
            (folder / f"p2pcache-linux-{cpu}").write_text(f"#!/bin/sh\nprintf {cpu}\n")
        (folder / "uname").write_text('#!/bin/sh\necho "$MACHINE"\n')
        (folder / "uname").chmod(0o755)
        for machine, cpu in dict(x86_64="x86_64", i686="i686", aarch64="aarch64", armv5tel="arm",
                                 armv6l="arm", armv7l="arm", armv8l="arm", armv7b="", i586="",
                                 aarch64_be="", riscv64="").items():
            done = run("sh", folder / "linux.sh", check=False,
                       env={"PATH": f"{folder}:{os.environ['PATH']}", "MACHINE": machine})
            self.assertEqual((done.stdout, done.returncode), (cpu, 0 if cpu else 1), machine)
            self.assertEqual(f"processor {machine}" in done.stderr, not cpu)

    def test_a_key_and_a_configuration_outlast_make_usb_and_make_clean(self):
        tree = shutil.copytree(stick().parent, self.folder() / "tree", symlinks=True)
        kept = {"p2pcache.key": "our lab\n", "p2pcache.conf": "CacheSize = 2G\n"}
        for name, text in kept.items():
            (tree / "usb" / name).write_text(text)
        run("make", "usb", cwd=tree)
        run("make", "clean", cwd=tree)
        self.assertEqual({file.name: file.read_text() for file in (tree / "usb").iterdir()}, kept)

    def test_the_exe_has_a_manifest_and_a_version(self):
        shown = run("i686-w64-mingw32-windres", stick() / "p2pcache.exe").stdout
        version = source_tree().name.removeprefix("p2pcache-")
        self.assertIn(f'VALUE "FileVersion", "{version}"', shown)
        self.assertRegex(shown, r"(?m)^1 (24|RT_MANIFEST)\b")
        manifest = re.search(rb"(?s)<\?xml.*</assembly>", (stick() / "p2pcache.exe").read_bytes())
        tree = ElementTree.fromstring(manifest[0])
        self.assertEqual(tree.find(".//{*}requestedExecutionLevel").get("level"), "asInvoker")
        self.assertEqual(len(tree.findall(".//{*}supportedOS")), 5)

    def test_every_program_is_small(self):
        for name in BINARIES:
            self.assertLessEqual((stick() / name).stat().st_size, SIZE_LIMIT, name)

    def test_notepad_can_show_the_texts(self):
        for name in TEXTS:
            text = (stick() / name).read_bytes()
            self.assertTrue(text.isascii(), f"{name} is not ASCII")
            self.assertNotRegex(text, rb"(?<!\r)\n|\r(?!\n)", f"{name} has a bare line end")

    def test_the_guide_is_one_printed_sheet(self):
        lines = (stick() / "README.txt").read_text().rstrip().splitlines()
        self.assertEqual(lines[0], "SETTING UP A LAB")
        self.assertIn(len(lines), range(5, 2 * 66 + 1))
        self.assertEqual([line for line in lines if len(line) > 80], [])

    def test_the_linux_programs_need_no_library(self):
        for name in FOR_LINUX:
            self.assertNotRegex(run("readelf", "-lW", stick() / name).stdout, "INTERP|DYNAMIC")

    def test_the_x86_64_program_serves_a_hit(self):
        self.assertCaches(harness.Program(stick() / "p2pcache-linux-x86_64"))

    def test_the_i686_program_serves_a_hit_on_a_pentium_ii(self):
        self.assertCaches(emulated("i686", "qemu-i386", "pentium2"))

    def test_the_first_raspberry_pi_a_later_one_and_a_pc_share(self):
        web, room = self.origin(), self.room(1)
        room.add(program=emulated("arm", "qemu-arm", "arm1176"))
        room.add(program=emulated("aarch64", "qemu-aarch64", "cortex-a53"))
        for number, first in enumerate(room):
            file = web.add(f"/{number}", size=1_000_003)
            self.assertServed(first.get(file.url), file, "origin")
            for other in set(room) - {first}:
                self.assertServed(other.get(file.url), file, "peer")


class Package(Story):
    """`make deb`, and dpkg on a system in a scratch folder."""

    def build(self, version):
        need("dpkg-shlibdeps", "dpkg-dev")
        make("deb", f"DEB_VERSION={version}", "CFLAGS=-O1")
        package, = source_tree().glob(f"p2pcache_{version}_*.deb")
        return package

    def setUp(self):
        self.root = self.folder()
        for name in "var/lib/dpkg", "etc/systemd/system", "usr/bin":
            (self.root / name).mkdir(parents=True)

    def dpkg(self, *args):
        run(need("dpkg"), f"--root={self.root}", "--log=/dev/null",
            "--force-depends,script-chrootless,not-root,bad-path", *args)

    def files(self):
        return [path for path in self.root.rglob("*")
                if "p2pcache" in path.name or path.is_file() and "dpkg" not in path.parts]

    def test_passes_lintian(self):
        run(need("lintian"), "--fail-on", "error,warning", self.build("1"), timeout_s=None)

    def test_installs_upgrades_and_purges(self):
        for version in "1", "2":
            self.dpkg("--install", self.build(version))
        self.assertIn("\nVersion: 2\n", (self.root / "var/lib/dpkg/status").read_text())
        self.assertFalse((self.root / "etc/p2pcache").exists())
        self.assertCaches(harness.Program(self.root / "usr/bin/p2pcache"))
        self.dpkg("--purge", "p2pcache")
        self.assertEqual(self.files(), [])

    def test_a_service_made_of_it_follows_an_upgrade_and_goes_with_it(self):
        self.dpkg("--install", self.build("1"))
        program = harness.Program(self.root / "usr/bin/p2pcache")
        home = self.folder()
        said = program.run("install", "--root", self.root, home=home).stdout
        self.assertIn("a copy of /etc/p2pcache/p2pcache.key", " ".join(said.split()))
        self.assertEqual(list(home.rglob("*.key")), [])
        key = (self.root / "etc/p2pcache/p2pcache.key").read_text()
        self.dpkg("--install", self.build("2"))
        self.assertEqual((self.root / "etc/p2pcache/p2pcache.key").read_text(), key)
        self.assertIn("ExecStart=/usr/bin/p2pcache ",
                      (self.root / "etc/systemd/system/p2pcache.service").read_text())
        self.dpkg("--purge", "p2pcache")
        self.assertEqual(self.files(), [])


class OldMachines(Story):
    # Whatever names a vector register, and the instructions of SSE2 and SSE3 that name none.
    TOO_NEW = re.compile(r"%[xyz]mm\d|\t([lm]fence|movnti|clflush|fisttp|p(add|sub|mulud)q)")

    def test_the_exe_imports_only_what_xp_exports(self):
        """Our own short list is checked against XP's whole one, where that is at hand."""
        def functions(file):
            lines = [line.split() for line in file.read_text().splitlines() if line[0] != "#"]
            return {(dll.lower(), name) for dll, name in lines}

        allowed = functions(harness.ROOT / "test/fixtures/xp-imports.txt")
        if (exports := harness.ROOT.parent / "shared/xp-exports.txt").exists():
            self.assertEqual(allowed - functions(exports), set())
        exe = stick() / "p2pcache.exe"
        tables = run("i686-w64-mingw32-objdump", "-p", exe).stdout.split("DLL Name: ")[1:]
        imports = {(table.split()[0].lower(), line.split()[2]) for table in tables
                   for line in table.partition("\n\n")[0].splitlines()[2:]}
        self.assertIn(("msvcrt.dll", "exit"), imports)
        self.assertEqual(imports - allowed, set(), "not in test/fixtures/xp-imports.txt")

    def test_the_exe_asks_for_no_more_than_32_bit_windows_5_1(self):
        image = (stick() / "p2pcache.exe").read_bytes()
        header, = struct.unpack_from("<I", image, 0x3c)
        self.assertEqual(struct.unpack_from("<4sH", image, header), (b"PE\0\0", 0x14c))
        for field, offset in ("system", 64), ("subsystem", 72):
            self.assertLessEqual(struct.unpack_from("<HH", image, header + offset), (5, 1), field)

    def test_the_exe_asks_to_be_copied_off_the_stick(self):
        header = run("i686-w64-mingw32-objdump", "-p", stick() / "p2pcache.exe").stdout
        self.assertRegex(header, r"Characteristics 0xf0e\n(.+\n)*\tcopy to swap file if on remov")

    def test_the_exe_needs_no_sse2(self):
        self.assertNoSse2("i686-w64-mingw32-objdump", "win32/p2pcache.exe")

    def test_the_i686_program_needs_no_sse2(self):
        self.assertNoSse2("i686-linux-gnu-objdump", "i686/p2pcache")

    def assertNoSse2(self, objdump, unstripped):
        """Code that is chosen at run time is exempt, and has "narrow" in its name."""
        binary = stick().parent / ".build" / unstripped
        listing = run(objdump, "--disassemble", "--no-show-raw-insn", binary).stdout
        functions = re.findall(r"^\w+ <(.+)>:\n((?:.+\n)*)", listing, re.M)
        self.assertGreater(len(functions), 50)
        self.assertEqual([name for name, code in functions
                          if "narrow" not in name and self.TOO_NEW.search(code)], [])
