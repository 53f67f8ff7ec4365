#!/usr/bin/env python3
"""Runs the libFuzzer targets of fuzz.c, under AddressSanitizer and UndefinedBehaviorSanitizer.

What a target learns is kept in .build/fuzz/corpus/, and an input that fails in .build/fuzz/.
To see one fail again, in an empty folder: FUZZ_TARGET=NAME .build/fuzz/fuzz FILE
"""

import argparse
import collections
import concurrent.futures
import gzip
import os
import re
import subprocess
import sys

import harness

KEPT = harness.ROOT / ".build" / "fuzz"

Result = collections.namedtuple("Result", "executions cpu_s edges failure")


# ---- Seeds, in the forms that fuzz.c describes ---------------------------------------------------

def number(value, size):
    return value.to_bytes(size, "big")


def sized(data):
    return bytes([len(data)]) + data


def datagram(sender, kind, body=b"", ttl=1):
    return b"d" + bytes([sender * 9, kind, ttl]) + sized(body)


def frame(kind, flags, payload):
    return bytes([kind, flags]) + sized(payload)


def facts(edition, sealed=0):
    return number(edition, 8) + number(2, 8) + bytes(12) + bytes([100, sealed])


def wish(edition, start, flags=128):
    return frame(6, flags, bytes(26) + facts(edition) + bytes([start, 100]))


def notice(version, text, flip=0):
    return bytes([flip, version]) + sized(text)


DATE = b"Sun, 06 Nov 1994 08:49:37 GMT"
GET = b"GET http://a:81/b.deb?c HTTP/1.1\r\nHost: a\r\n"
OK = b"HTTP/1.1 200 OK\r\nDate: " + DATE + b'\r\nETag: "x"\r\n'
CARD = bytes(11) + b"\1" + sized(b"pc") + b"\1\1\xff\x7f\2\1\1"
HELLOS = b"".join(datagram(sender, 0, CARD) for sender in range(1, 6))
SUBJECT, OTHER = bytes(14), number(0x99, 8) + b"\n\0\0\x09\x1c\xd4"
PAPERS = b"\1" + bytes(8) + sized(b"http://a/") + sized(OK)
DIGEST = b"0a" * 32
LESSON = b"snapshot https://site/\nValue: 1\r\nHosts: site cdn:8443\r\n"
SETTINGS = """\
[room] # note
CacheSize = 1.5 GB ; half
HeartBeatInterval="500ms"
Peers = 10.0.0.1:7, 10.0.0.2
Peers = localhost
Mirrors = http://first/ http://mirror/debian/
ParentProxy = http://u:p@proxy:80/
ParentBypass = .a, 10.0.0.0/8
AllowedNetworks = 10.0.0.0/8
CacheFilePath = ~/a\\%TEMP%
Name = \u201cZo\u00eb\u2019s\u201d
Discovery = off
Replacement = lru
HTTPAddress = any
"""

SEEDS = {
    "head": [
        GET + b'Range: bytes=1-2\r\nIf-Range: "x"\r\nAccept-Encoding: br, gzip\r\n\r\n' + OK +
        b'Cache-Control: max-age="5", public\r\nVary: Accept-Encoding,\r\n X\r\nAge: 1\r\n\r\n'
        b"HTTP/1.1 304 Same\r\nExpires: " + DATE + b"\r\nSet-Cookie: a\r\n\r\n",
        GET + b"If-Modified-Since: " + DATE + b"\nCache-Control: max-stale\nCookie: a\n\n" + OK +
        b"Last-Modified: " + DATE + b"\nContent-Length : 1, 1\nConnection: a\nA: b\n\n",
        b"POST http://a/ HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n"
        b"HTTP/1.1 206 \r\nTransfer-Encoding: chunked\r\nContent-Range: bytes 0-1/2\r\n\r\n",
        b"CONNECT [::1]:443 HTTP/1.0\r\nContent-Length: 5\r\n\r\n"],
    "repair": [
        OK + b"Content-Length: 5\r\nCache-Control: private\r\nSet-Cookie: a\r\n\r\n",
        b"HTTP/1.1  200OK\nBad Name: a\nno colon\nContent-Length: none\nA: b\rC: d\n\n",
        b"ICY 200 OK\r\nTransfer-Encoding: identity, chunked\r\nContent-Length: +1\r\n\r\n",
        OK + b"Transfer-Encoding: chunked\r\n" * 2 + b"A: \0\r\nB:\rContent-Length: 1\r\n\r\n"],
    "chunks": [b"\3\7" b"5\r\nhello\r\nA;x=y\r\n0123456789\r\n0\r\nA: b\r\n\r\nGET",
               b"\xff\0" b"3ffffffffffffff \r\na"],
    "date": [DATE, b"Sunday, 06-Nov-94 08:49:37 GMT", b"Sun Nov  6 08:49:37 1994"],
    "range": [number(1000, 8) + value for value in (
        b"bytes=0-499", b"bytes=-5", b"bytes= 9-", b"bytes=1-4611686018427387903",
        b"bytes 5-9/4611686018427387903")],
    "parts": [number(length, 8) + value for length in (999, 2 ** 62 - 2) for value in (
        b"bytes=0-9,20-29, -5", b"bytes=2000-,,990-2000", b"bytes=0-,1-,2-", b"bytes=-0,1000-")],
    "url": [b"http://Host.example:80/a/b?c#d\n../e/./f?g", b"http://[::1]:8?q\n//other/..",
            b"http://127.0.0.1\nHTTP://b/%41\xc3\xa9<\"\\"],
    "markup": [bytes([language, piece]) + body for piece in (0, 40) for language, body in (
        (0, b"<base href=/x/><a href='a?b&amp;c&#47;&#x2f;'><img srcset=\"a 1x, b 2x\" src = c>"
            b"<!-- <a> --><link rel=stylesheet href=s><script>'<a>'</script><object data=d>"
            b"<style>@import 'i'; /* x */ p { b: url( \"u\" ) }</style><p style=a:url(b)>"),
        (0, b"<meta http-equiv=refresh content='0; url=a'><form action=s.html><iframe src=f>"
            b"<meta charset=latin1><a href=\xe9&eacute; onclick=\"go('/b')\" data-src=c.png>"
            b"<script>load('a/b.js', \"c.wasm\", '.json')~~~~~import './d.js'</script>"),
        (1, b"@import url(a);~/* url(b) */~p { b: url('c\\29 d') }~~~q { b: image-set('e') }"),
        (2, b"import a from './a.js';~f(`/b/${c}`, \"\\/d\\u002f\")~~~~'<a href=\\'e.html\\'>'"))],
    "robots": [
        b"/a/b.c\n/*/b*c$\nUser-agent: *\nDisallow: /a # x\nUser-agent: p2pcache\nAllow: /*c$\n"],
    "rewrite": [bytes([kind, piece]) + body for piece in (0, 6) for kind, body in enumerate((
        b'<a href="../../a-1.whl#sha256=' + DIGEST + b"\">a</a>\n<a href = '//cdn/b?c&#43;'>",
        b'{"files": [{"hashes": {"sha256": "' + DIGEST + b'"}, "url": "https:\\/\\/cdn\\/a.whl"},'
        b'\n{"url": "b.zip", "hashes": {}}], "meta": {}}',
        b'{"versions": {"1": {"dist": {"tarball": "https://site/a/-/a-1.tgz"}}}}',
        b'{"dl": "https://cdn/{crate}/{version}",\n"api": "https://site"}',
        b'<script src="https://cdn:8443/a.js" integrity="sha384-a"></script>\n'
        b"<style>p { b: url(//site/b) }</style><a href=http://site/ integrity=no>"))],
    "settings": [SETTINGS.encode(), SETTINGS.encode("utf-16"),
                 *(line.encode("utf-8-sig") for line in SETTINGS.splitlines())],
    "message": [bytes([options]) + HELLOS + story for options in (0, 1, 20, 8) for story in (
        b"q\0q\0" + datagram(1, 4, number(3, 4) + number(9, 8) + OTHER[8:]) + b"t\5q\0t\x09",
        b"a\6a\x27a\xc6a\x0ee\0t\x0b" + datagram(2, 19, number(3, 4) + b"\2") + b"t\xff",
        datagram(1, 2, SUBJECT + number(1, 4) + bytes(2) + number(7, 8) + bytes(8), ttl=2) +
        datagram(2, 13, OTHER + number(7, 8), ttl=2) + datagram(1, 14, SUBJECT + number(7, 8)) +
        datagram(3, 15, number(7, 8)),
        datagram(1, 9) + datagram(1, 10, OTHER[8:]) + datagram(2, 11, OTHER, ttl=3) +
        datagram(3, 12) + b"c\0c\0",
        b"a\1p\1" + datagram(1, 17, number(1, 4)) + datagram(2, 16, bytes(20) + b"\1\0", ttl=2) +
        datagram(3, 18, number(1, 4) + bytes(22) + b"\1\1\5") + b"h\7")],
    "board": [start + story for start in (b"\0", b"\xff") for story in (
        notice(1, LESSON) + notice(2, b"snapshot https://site/\n") + notice(2, LESSON),
        notice(9, b"setting CacheSize\nValue: 1 GB\r\n") + notice(5, LESSON) + notice(0, b"005\n") +
        notice(7, LESSON, flip=40) + notice(0, b"\1" + bytes(28) + sized(b"a"), flip=255))],
    "store": [
        *(bytes([traits]) + damage for traits in range(8) for damage in (
            b"", number(3, 2) + sized(b"x"), number(556, 2) + sized(b"\xff\xff\1"),
            number(640, 2) + sized(b"\n"), number(1050, 2) + sized(b""))),
        b"\x08" + b"0a" * 16 + b"-00000000-0000000f.12", b"\x08" + b"0a" * 16 + b"-" + b"1" * 8 +
        b"-" + b"2" * 8 + b".pin", b"\x10clock_ms 5\nwall_ms 1900000000000\nmisses 7\n"],
    "frame": [
        *(bytes([traits, 255]) + wish(0, 0) + wish(1, 5) + wish(1, 0, 129) + wish(0, 0, 0) +
          frame(255, 0, b"junk") for traits in range(4)),
        b"\4" + frame(21, 0, b"\0") + frame(7, 1, b"\0" + facts(1) + b"\5\1" + sized(PAPERS)) +
        frame(20, 0, b"data") + frame(22, 0, b"\4") + frame(8, 0, b"\0")],
    "pack": [frames + damage for frames in (
        b"\1\2" + sized(DIGEST + b" 5") + sized(b"hel") + sized(b"lo"),
        b"\0\2" + sized(b"http://a/\r\n\r\n" + OK + b"Content-Length: 5\r\n\r\n") +
        sized(b"hel") + sized(b"lo"),
        b"\0\0" + sized(LESSON + b"\n\n*https://site/\nhttp://a/b gzip\n")) for damage in (
            b"", number(9, 2) + sized(b"\x3f"), number(40, 2) + sized(b"x"),
            number(130, 2) + sized(b""))],
    "inflate": [bytes([piece]) + file for piece in (0, 30) for file in (
        *(gzip.compress(SETTINGS.encode(), level, mtime=0) for level in (0, 9)),
        gzip.compress(b"ab" * 400, mtime=0) * 2 + bytes(9),
        b"\x1f\x8b\x08\x1e" + bytes(6) + b"\2\0xyname\0note\0..\3\0" + bytes(8))],
    "manifest": [
        b"p2pcache manifest 1\n" + b"0" * 16 + b"\tfg\t0\t5\t" + DIGEST + b"\thttp://a/%41?%26\t" +
        OK.replace(b"\r\n", b"\t") + b"Content-Encoding: gzip\tSet-Cookie: a\n",
        b"f" * 16 + b"\tlp\t1\t0\t\thttps://a/b\tit is gone\n"],
}

# The sections of p2pcache.c whose strings make a target's dictionary.
SECTIONS = {"head": ["http", "rules"], "date": ["http"], "url": ["http"], "markup": ["markup"],
            "robots": ["robots"], "repair": ["http"], "rewrite": ["gateway", "markup"],
            "settings": ["settings"], "store": ["counter"], "manifest": ["manifest"]}


def dictionary(target):
    _, *parts = re.split(r"^/\* =+\n \* (\w+): ", (harness.ROOT / "p2pcache.c").read_text("utf-8"),
                         flags=re.M)
    sections = dict(zip(parts[::2], parts[1::2]))
    words = {r"\x0d\x0a"}
    for name in SECTIONS.get(target, []):
        for string in re.findall(r'"((?:[^"\\\n]|\\.)*)"', sections[name]):
            words.update(word for word in string.split() if re.fullmatch(r"[!#-\[\]-~]+", word))
    return "".join(f'"{word}"\n' for word in sorted(words))


# ---- Running -------------------------------------------------------------------------------------

def build():
    return harness.make(".build/fuzz/fuzz")


def fuzz(binary, target, seconds, *options):
    """Runs one target in a scratch folder. `options` are libFuzzer's, or a corpus to keep."""
    with harness.Lab() as lab:
        folder = lab.folder()
        (folder / "dictionary").write_text(dictionary(target))
        (folder / "seeds").mkdir()
        for index, seed in enumerate(SEEDS[target]):
            (folder / "seeds" / str(index)).write_bytes(seed)
        with open(folder / "output", "w+", errors="replace") as output:
            # libFuzzer stops in the second after its limit.
            process = subprocess.Popen(
                [binary, *options, "seeds", f"-max_total_time={max(seconds - 1, 1)}",
                 "-max_len=4096", "-timeout=200", "-dict=dictionary", "-close_fd_mask=2",
                 "-print_final_stats=1", f"-artifact_prefix={KEPT}/{target}-"],
                cwd=folder, stdout=output, stderr=output,
                env={**os.environ, "FUZZ_TARGET": target, "UBSAN_OPTIONS": "print_stacktrace=1"})
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
            output.seek(0)
            said = output.read()

    def last(pattern):
        return int(["0", *re.findall(pattern, said)][-1])

    report = re.sub(r"(?m)^(#\d+\t|\tNEW_FUNC).*\n", "", said)[-8000:]
    return Result(last(r"executed_units: (\d+)"), usage.ru_utime + usage.ru_stime,
                  last(r" cov: (\d+)"), report if status else None)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=", ".join(SEEDS))
    parser.add_argument("--seconds", type=int, default=600, help="for each (default: %(default)s)")
    parser.add_argument("-j", "--jobs", type=int, default=os.cpu_count(), help="targets at once")
    options = parser.parse_args()
    if unknown := set(options.targets) - set(SEEDS):
        parser.error(f"there is no target {unknown.pop()}")
    binary = build()

    def run(target):
        corpus = KEPT / "corpus" / target
        corpus.mkdir(parents=True, exist_ok=True)
        result = fuzz(binary, target, options.seconds, corpus)
        print(f"{target:10}{result.executions:12,}{result.cpu_s:8.0f}{result.edges:8}  "
              + (f"FAILED\n{result.failure}" if result.failure else "ok"), flush=True)
        return not result.failure

    print(f"{'target':10}{'executions':>12}{'CPU s':>8}{'edges':>8}", flush=True)
    with concurrent.futures.ThreadPoolExecutor(options.jobs) as pool:
        return 0 if all(list(pool.map(run, options.targets or SEEDS))) else 1


if __name__ == "__main__":
    sys.exit(main())
