"""Version 1 of the peer protocol, written a second time, so that a test can be a node's peer."""

import collections
import contextlib
import functools
import hashlib
import hmac
import itertools
import os
import socket
import struct

from .lan import LOOPBACK
from .node import KEY
from .ports import reserved_port
from .waiting import PATIENCE_S, wait_until
from .wire import Wire

TYPES = ("HELLO HELLO_RESPONSE SEARCH_REQUEST SEARCH_HIT ASK_OTHER SEARCH_MISS GET_FILE GET_OK "
         "GET_FAILED REQUEST_PEER REQUEST_REPLY ADVERTISEMENT GOODBYE ANNOUNCE WITHDRAW LAST_COPY "
         "PURGE PURGE_DONE HOST HOST_REPLY DATA WORKING END").split()
ITSELF = bytes(14)  # the subject of a message that is about its sender
OPENING, NONCE, FRAME_HEADER = 36, 16, 21

_HEADER = struct.Struct(">3sBBBQQQ")

Message = collections.namedtuple("Message", "type body boot to clock ttl")
Frame = collections.namedtuple("Frame", "type flags body")


# ---- Keys and ChaCha20-Poly1305 (RFC 8439) -------------------------------------------------------

def derive(secret, label, data, size=32):
    return b"".join(hmac.digest(secret, label + bytes([count]) + data, "sha1")
                    for count in range(2))[:size]


@functools.cache
def lab_secret(key):
    return hashlib.pbkdf2_hmac("sha1", key.encode(), b"p2pcache lab key", 50_000)


def under_lab(label, data, size=32, key=KEY):
    return derive(lab_secret(key), label, data, size)


def object_id(url):
    return under_lab(b"id", url.encode(), 16)


def _chacha_block(key, nonce, count):
    start = struct.unpack("<16I", b"expand 32-byte k" + key + struct.pack("<I", count) + nonce)
    x = list(start)
    for diagonal, column in itertools.product((0, 1) * 10, range(4)):
        a, b, c, d = (4 * row + (column + diagonal * row) % 4 for row in range(4))
        for to, term, mixed, bits in (a, b, d, 16), (c, d, b, 12), (a, b, d, 8), (c, d, b, 7):
            x[to] = x[to] + x[term] & 0xffffffff
            word = x[mixed] ^ x[to]
            x[mixed] = (word << bits | word >> 32 - bits) & 0xffffffff
    return struct.pack("<16I", *(a + b & 0xffffffff for a, b in zip(x, start)))


def _flip(key, nonce, data):
    stream = itertools.chain.from_iterable(_chacha_block(key, nonce, n) for n in itertools.count(1))
    return bytes(a ^ b for a, b in zip(data, stream))


def _tag(key, nonce, clear, sealed):
    r, s = (int.from_bytes(half, "little")
            for half in struct.unpack("16s16s32x", _chacha_block(key, nonce, 0)))
    text = b"".join(part + bytes(-len(part) % 16) for part in (clear, sealed))
    text += struct.pack("<QQ", len(clear), len(sealed))
    total = 0
    for at in range(0, len(text), 16):
        total += int.from_bytes(text[at:at + 16] + b"\1", "little")
        total = total * (r & 0x0ffffffc0ffffffc0ffffffc0fffffff) % (2**130 - 5)
    return ((total + s) % 2**128).to_bytes(16, "little")


def unseal(key, nonce, clear, tag, sealed):
    assert tag == _tag(key, nonce, clear, sealed), "the tag is wrong"
    return _flip(key, nonce, sealed)


# ---- Datagrams -----------------------------------------------------------------------------------

def pack(message, key=KEY, version=1):
    data = _HEADER.pack(b"p2c", version, TYPES.index(message.type), message.ttl, message.boot,
                        message.to, message.clock) + message.body
    return data + under_lab(b"message", data, 16, key)


def unpack(datagram):
    _, _, kind, ttl, *numbers = _HEADER.unpack_from(datagram)
    message = Message(TYPES[kind], datagram[_HEADER.size:-16], *numbers, ttl)
    assert pack(message) == datagram, "this is not a datagram of version 1 under the lab's key"
    return message


def hello(ip, name="test"):
    """The body of a HELLO to this address, from a machine with no store."""
    return socket.inet_aton(ip) + bytes(8) + bytes([len(name)]) + name.encode() + bytes(4)


def wait_for_ports(node):
    """A node opens its peer ports after its proxy port, but before it answers there."""
    node.get("/messages.json")


def peer_address(node):
    ip, port = node.address.split(":")
    return ip, int(port)


class Peer:
    """A UDP socket with a boot number, which talks to one node. It does only what it is told."""

    def __init__(self, node, host=LOOPBACK, key=KEY, version=1):
        self._cleanup = contextlib.ExitStack()
        self.node, self.key, self.version = node, key, version
        wait_for_ports(node)
        self.port = self._cleanup.enter_context(reserved_port())
        self.address = f"{host.ip}:{self.port}"
        with host.inside():
            self.socket = self._cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self.socket.bind((host.ip, self.port))
        self.socket.settimeout(PATIENCE_S)
        self.boot, self.node_boot, self.clock = int.from_bytes(os.urandom(8), "big"), 0, 0
        self.hello = hello(peer_address(node)[0])

    def close(self):
        self._cleanup.close()

    def send_bytes(self, datagram):
        self.socket.sendto(datagram, peer_address(self.node))
        return datagram

    def send(self, kind, body=b"", ttl=1):
        """Returns the datagram."""
        self.clock += 1
        message = Message(kind, body, self.boot, self.node_boot, self.clock, ttl)
        return self.send_bytes(pack(message, self.key, self.version))

    def receive(self):
        """The next Message. A HELLO has been answered."""
        message = unpack(self.socket.recv(2000))
        self.node_boot, self.clock = message.boot, max(self.clock, message.clock)
        if message.type == "HELLO":
            self.send("HELLO_RESPONSE", self.hello)
        return message

    def expect(self, *kinds):
        """The next Message of one of these types."""
        return wait_until(lambda: (message := self.receive()).type in kinds and message,
                          " or ".join(kinds))

    def join(self):
        self.send("HELLO", self.hello)
        self.expect("HELLO")
        return self

    def settle(self):
        """Waits until the node has dealt with all that was sent to it so far."""
        self.send("REQUEST_PEER")
        self.expect("REQUEST_REPLY")

    def unread(self):
        """The datagrams that have come and not been received."""
        datagrams = []
        self.socket.setblocking(False)
        with contextlib.suppress(BlockingIOError):
            while True:
                datagrams.append(self.socket.recv(2000))
        self.socket.settimeout(PATIENCE_S)
        return datagrams


# ---- Links ---------------------------------------------------------------------------------------

def opening(key=KEY, version=1):
    data = b"p2c" + bytes([version]) + os.urandom(NONCE)
    return data + under_lab(b"opening", data, 16, key)


def wish(url):
    """The body of a GET_FILE that asks for an object's papers."""
    return object_id(url) + bytes(42)


class Link:
    """One end of a sealed connection. `wire` needs only read() and send(), and DATA needs `url`."""

    def __init__(self, wire, opened, answer, serving):
        self.wire, self.serving, self.url = wire, serving, None
        self.key = under_lab(b"link", opened[4:4 + NONCE] + answer)
        self._sent, self._received = itertools.count(), itertools.count()

    @classmethod
    def dial(cls, node):
        wait_for_ports(node)
        wire, opened = node.host.client(peer_address(node)), opening()
        wire.send(opened)
        return cls(wire, opened, wire.read(NONCE), serving=False)

    @classmethod
    def answer(cls, sock):
        wire, answer = Wire(sock), os.urandom(NONCE)
        opened = wire.read(OPENING)
        assert opened == b"p2c\1" + opened[4:-16] + under_lab(b"opening", opened[:-16], 16)
        wire.send(answer)
        return cls(wire, opened, answer, serving=True)

    def close(self):
        self.wire.close()

    def _key(self, kind):
        if kind != "DATA":
            return self.key
        return derive(under_lab(b"object", self.url.encode()), b"data", self.key)

    def send(self, kind, flags, body):
        header = bytes([TYPES.index(kind), flags]) + len(body).to_bytes(3, "big")
        key, nonce = self._key(kind), struct.pack(">IQ", self.serving, next(self._sent))
        sealed = _flip(key, nonce, body)
        self.wire.send(header + _tag(key, nonce, header, sealed) + sealed)

    def receive(self):
        """The next Frame that is not WORKING."""
        while True:
            header = self.wire.read(FRAME_HEADER)
            kind, sealed = TYPES[header[0]], self.wire.read(int.from_bytes(header[2:5], "big"))
            nonce = struct.pack(">IQ", not self.serving, next(self._received))
            body = unseal(self._key(kind), nonce, header[:5], header[5:], sealed)
            if kind != "WORKING":
                return Frame(kind, header[1], body)

    def ask(self, body, flags=0):
        """Sends a GET_FILE, and returns all the Frames of the answer."""
        self.send("GET_FILE", flags, body)
        return self.receive_answer()

    def receive_answer(self):
        frames = [self.receive()]
        while frames[-1].type == "DATA" or frames[-1].type == "GET_OK" and frames[-1].flags:
            frames.append(self.receive())
        return frames
