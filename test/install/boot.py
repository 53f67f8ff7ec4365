"""`make test-boot`: a real Debian machine is given the stick, restarted, used and put back.

qemu starts the disk that boot-image.sh made, and throws its changes away. The machine's network
leads nowhere, so its web server is its own, on the address of its network card.
"""

import re
import shlex
import socket
import subprocess
import time
import unittest

import harness
from harness import ROOT, need, run

IMAGE = ROOT / ".build/boot"
SITE = "http://10.0.2.15:8000"
PATIENCE_S = 900  # an emulated processor takes minutes to start a browser

SERVER = """
import http.server
class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        with open("/tmp/asked", "a") as log:
            print(self.path, file=log)
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.send_header("Cache-Control", "max-age=3600")
        self.send_header("Content-Length", "14")
        self.end_headers()
        self.wfile.write(b"<h1>Frogs</h1>")
http.server.ThreadingHTTPServer(("10.0.2.15", 8000), Handler).serve_forever()
"""

# Left out is what the system changes by itself, and the copies that useradd keeps, as passwd-.
FILES = r"""
find / -xdev -regextype posix-extended \
    -regex '/(tmp|root|home|var/(log|tmp|backups|lib/(systemd|dpkg|sudo)|cache/(apt|fontconfig)))' \
    -prune -o ! -regex '/etc/[a-z]+-' -printf '%p %m %u %g\n'
find /etc /usr/local -type f ! -name '*-' -exec md5sum {} +
"""


class Machine:
    def __init__(self, folder, stick):
        self.console = folder / "console"
        self._socket, theirs = socket.socketpair()
        self._socket.settimeout(PATIENCE_S)
        self._lines = self._socket.makefile(encoding="utf-8", errors="replace")
        with theirs:
            self._qemu = subprocess.Popen(
                [need("qemu-system-x86_64", "qemu-system-x86"), "-nodefaults", "-display", "none",
                 "-accel", "tcg", "-cpu", "Nehalem", "-smp", "2", "-m", "2048",
                 "-kernel", IMAGE / "vmlinuz", "-initrd", IMAGE / "initrd.img",
                 "-append", "root=/dev/vda rw console=ttyS0 net.ifnames=0 mitigations=off quiet",
                 "-drive", f"file={IMAGE / 'disk.img'},format=raw,if=virtio,snapshot=on",
                 "-drive", f"file={stick},format=raw,if=virtio",
                 "-nic", "user,restrict=on,model=virtio-net-pci",
                 "-chardev", f"socket,id=shell,fd={theirs.fileno()}",
                 "-serial", f"file:{self.console}", "-serial", "chardev:shell"],
                stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()])

    def close(self):
        self._qemu.kill()
        self._qemu.wait()
        self._lines.close()
        self._socket.close()

    def _read_until(self, pattern):
        text = ""
        for line in self._lines:
            if match := re.search(pattern, line):
                return text + line[:match.start()], match
            text += line
        raise AssertionError(f"qemu has ended:\n{self.console.read_text('latin-1')[-3000:]}")

    def come_up(self):
        self._read_until("booted")
        self.do("ip address add 10.0.2.15/24 broadcast + dev eth0 && ip link set eth0 up")

    def restart(self):
        self._socket.sendall(b"systemctl reboot\n")
        self.come_up()

    def do(self, command, user=None, status=0, quiet=False):
        """Runs a command, in a login shell if a user is named, and returns its output."""
        started = time.monotonic()
        shell = f"su - {user}" if user else "bash"
        self._socket.sendall(
            f"{shell} -c {shlex.quote(command)} </dev/null 2>&1; echo @@$?\n".encode())
        output, end = self._read_until(r"@@(\d+)$")
        if not quiet:
            print(f"{user or 'root'}$ {command}  ({time.monotonic() - started:.0f} s)\n{output}",
                  end="", flush=True)
        assert int(end[1]) == status, f"{command} ended with status {end[1]}:\n{output}"
        return output

    def files(self):
        return set(self.do(FILES, quiet=True).splitlines())


class School(harness.TestCase):
    maxDiff = None

    def setUp(self):
        folder = self.folder()
        stick = folder / "stick.img"
        run(need("mkfs.vfat", "dosfstools"), "-F", 32, "-C", stick, 65536)
        run(need("mcopy", "mtools"), "-i", stick, *(ROOT / "usb").glob("p2pcache-linux-*"),
            ROOT / "usb/linux.sh", max(ROOT.glob("p2pcache_*.deb")), "::")
        self.machine = self.own(Machine(folder, stick))
        self.do = self.machine.do
        self.machine.come_up()
        self.do("ufw --force enable")
        self.plug_in()

    def plug_in(self):
        self.do("mount -o uid=teacher,showexec /dev/vdb /mnt")

    def serve(self):
        self.do(f"systemd-run python3 -c {shlex.quote(SERVER)} && "
                f"until curl -s {SITE}/; do sleep 1; done", quiet=True)

    def asked(self, path):
        return self.do("cat /tmp/asked", quiet=True).split().count(path)

    def browse(self, browser, path):
        """With a new profile and without http_proxy, as from a desktop's menu."""
        options = {"chromium": "--disable-gpu --disable-background-networking --dump-dom",
                   "firefox-esr": "--screenshot /tmp/page.png"}[browser]
        return self.do(f"env -i PATH=/usr/bin HOME=$(mktemp -d) {browser} --headless {options} "
                       f"{SITE}{path} 2>/dev/null", "pupil")

    def assertSameFiles(self, before):
        after = self.machine.files()
        self.assertEqual((sorted(before - after), sorted(after - before)), ([], []))

    def test_the_stick(self):
        before = self.machine.files()
        self.do("sh /mnt/linux.sh install", "teacher", status=1)
        # The PATH is what a plain `su` leaves.
        self.do("sudo env PATH=/usr/bin:/bin sh /mnt/linux.sh install -o AccessLog=/mnt/log",
                "teacher")
        self.assertIn("7380", self.do("ufw status"))
        self.machine.restart()
        self.serve()
        self.assertEqual(self.do("stat -c %U /proc/$(systemctl show -P MainPID p2pcache)"),
                         "p2pcache\n")
        self.assertEqual(self.do("find /etc/p2pcache ! -user root -o -perm /022"), "")

        self.assertIn("Frogs", self.browse("chromium", "/lesson"))
        self.browse("firefox-esr", "/lesson")
        self.assertEqual(self.asked("/lesson"), 1)
        self.assertIn("TCP_HIT/200", self.do("grep /lesson /var/cache/p2pcache/access.log"))
        self.assertIn("Nothing to fix", self.do("sudo p2pcache doctor", "teacher"))
        self.do(f"p2pcache fetch {SITE}/early", "teacher")
        self.assertIn("sudo", self.do(f"p2pcache fetch --pin {SITE}/early", "teacher", status=1))
        self.do("sudo p2pcache set --room CacheSize 300M", "teacher")

        self.do("systemctl stop p2pcache")
        self.assertIn("Frogs", self.browse("chromium", "/alone"))
        self.assertEqual(self.asked("/alone"), 1)
        self.assertNotIn("p2pcache run", self.do("p2pcache doctor", "teacher", status=1))
        self.do(f"sudo timeout 20 p2pcache run & sleep 10; for n in $(seq 20); do "
                f"curl -so /dev/null -x 127.0.0.1:3128 {SITE}/root/$n; done; wait", "teacher")
        self.assertEqual(self.do("find /var/cache/p2pcache ! -user p2pcache"), "")

        self.plug_in()
        self.do("sudo sh /mnt/linux.sh install", "teacher")
        self.assertIn("CacheSize = 300M", self.do("p2pcache set"))
        self.assertIn("detail=local", self.do(f"curl -sI {SITE}/lesson", "pupil"))
        self.do("sudo p2pcache uninstall", "teacher")
        self.assertSameFiles(before)

    def test_the_package(self):
        before = self.machine.files()
        self.do("sudo dpkg --install /mnt/*.deb && sudo p2pcache install", "teacher")
        node = "systemctl show -P MainPID p2pcache"
        first = self.do(node)
        self.do("dpkg --install /mnt/*.deb")
        self.assertNotEqual(self.do(node), first)
        self.assertEqual(self.do(f"readlink /proc/$({node})/exe"), "/usr/bin/p2pcache\n")
        self.do("dpkg --purge p2pcache")
        self.assertSameFiles(before)


if __name__ == "__main__":
    unittest.main()
