"""HTTP/1.1 on a socket, for both ends. Strict in what it reads; sends whatever it is given."""

import contextlib
import re
import socket
import struct

_PIECE = 1 << 18


class CutShort(ConnectionError):
    """The connection ended before the message did."""


class Headers:
    """Fields in their order. headers[name] ignores case, joins repeats, and is None if absent."""

    def __init__(self, fields=None):
        self.fields = list(fields.items() if hasattr(fields, "items") else fields or ())

    def items(self):
        return self.fields

    def all(self, name):
        return [value for key, value in self.fields if key.lower() == name.lower()]

    def __getitem__(self, name):
        return ", ".join(map(str, self.all(name))) if name in self else None

    def __contains__(self, name):
        return bool(self.all(name))

    def has(self, name, token):
        """Whether the comma list in this field has the token."""
        return token in re.split(r"\s*,\s*", (self[name] or "").lower())

    def over(self, defaults):
        """These fields, after the defaults that they do not name. A value of None drops a field."""
        fields = [field for field in Headers(defaults).fields if field[0] not in self] + self.fields
        return Headers(field for field in fields if field[1] is not None)

    def __str__(self):
        return "".join(f"{name}: {value}\r\n" for name, value in self.fields)


def to_bytes(data):
    return data.encode("latin-1") if isinstance(data, str) else data


def chunk(data):
    """One chunk of a chunked body. An empty one ends it."""
    return b"%x\r\n%s\r\n" % (len(data), data)


class Wire:
    def __init__(self, sock):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = sock
        self._unread = b""

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self.socket.close()

    def reset(self):
        """Closes with RST instead of FIN. Bytes that have not left yet are lost."""
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.close()

    def shutdown(self, how=socket.SHUT_WR):
        with contextlib.suppress(OSError):
            self.socket.shutdown(how)

    def send(self, data):
        self.socket.sendall(to_bytes(data))

    def receive(self, limit=_PIECE):
        """Some bytes, or none at the end."""
        data = self._unread or self.socket.recv(_PIECE)
        data, self._unread = data[:limit], data[limit:]
        return data

    def at_end(self):
        """Waits for a byte, which stays unread, or for the other side to close."""
        with contextlib.suppress(ConnectionResetError):
            self._unread = self._unread or self.socket.recv(_PIECE)
        return not self._unread

    def read(self, count=None):
        """Exactly count bytes, or all up to the end."""
        return b"".join(iter(self.receive, b"") if count is None else self._counted(count))

    def read_until(self, mark):
        """The text before the next mark, which is consumed too."""
        while mark not in self._unread:
            self._unread += self._expect(lambda: self.socket.recv(_PIECE))
        text, _, self._unread = self._unread.partition(mark)
        return text.decode("latin-1")

    def read_head(self):
        """The first line and the Headers of a message."""
        first, *lines = self.read_until(b"\r\n\r\n").split("\r\n")
        fields = [re.fullmatch(r"([^\s:]+):[ \t]*([^\r\n]*?)[ \t]*", line) for line in lines]
        assert all(fields), f"malformed head: {[first, *lines]}"
        return first, Headers(field.groups() for field in fields)

    def body_pieces(self, headers, until_close):
        """The body that follows this head, piece by piece as it arrives."""
        if headers.has("Transfer-Encoding", "chunked"):
            return self._chunked()
        if "Content-Length" in headers:
            return self._counted(int(headers["Content-Length"]))
        return iter(self._receive_unless_reset, b"") if until_close else iter(())

    def _receive_unless_reset(self):
        try:
            return self.receive()
        except ConnectionResetError:
            raise CutShort("the connection was reset") from None

    def _expect(self, receive):
        with contextlib.suppress(ConnectionResetError):
            if data := receive():
                return data
        raise CutShort(f"the connection ended early; unread: {self._unread[:200]}")

    def _counted(self, left):
        while left > 0:
            piece = self._expect(lambda: self.receive(left))
            left -= len(piece)
            yield piece

    def _chunked(self):
        while size := int(self.read_until(b"\r\n").partition(";")[0], 16):
            yield from self._counted(size)
            assert self.read(2) == b"\r\n", "a chunk is longer than it said"
        while self.read_until(b"\r\n"):
            pass  # trailers
