"""What somebody who taps the switch of a Lan sees."""

import collections
import contextlib
import socket
import struct

Packet = collections.namedtuple("Packet", "protocol source destination sequence payload")

_ALL_PROTOCOLS, _IPV4 = 3, 0x800
_SO_RCVBUFFORCE, _SOL_PACKET, _PACKET_STATISTICS = 33, 263, 6


class Capture:
    """Every TCP and UDP packet that enters the switch from now on. Addresses are (ip, port)."""

    def __init__(self, lan):
        with lan.switch.inside():
            self._tap = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM,
                                      socket.htons(_ALL_PROTOCOLS))
        self._ports = {host.port for host in lan.hosts}
        self._tap.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 64 << 20)
        self._tap.setblocking(False)
        self._packets = []

    def close(self):
        self._tap.close()

    def packets(self):
        with contextlib.suppress(BlockingIOError):
            while True:
                data, (port, protocol, direction, *_) = self._tap.recvfrom(1 << 17)
                enters = port in self._ports and direction != socket.PACKET_OUTGOING
                if enters and protocol == _IPV4:
                    self._add(data)
        _, lost = struct.unpack("II", self._tap.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8))
        assert not lost, f"the capture lost {lost} packets"
        return list(self._packets)

    def _add(self, data):
        protocol, segment = data[9], data[4 * (data[0] & 15):]
        if protocol in (socket.IPPROTO_TCP, socket.IPPROTO_UDP):
            source, destination, sequence = struct.unpack_from(">HHI", segment)
            header = 8 if protocol == socket.IPPROTO_UDP else 4 * (segment[12] >> 4)
            self._packets.append(Packet(protocol, (socket.inet_ntoa(data[12:16]), source),
                                        (socket.inet_ntoa(data[16:20]), destination), sequence,
                                        segment[header:]))

    def datagrams(self):
        return [packet for packet in self.packets() if packet.protocol == socket.IPPROTO_UDP]

    def streams(self):
        """The bytes of each direction of each connection, by (source, destination)."""
        streams, starts = collections.defaultdict(bytearray), {}
        for packet in self.packets():
            if packet.protocol == socket.IPPROTO_TCP and packet.payload:
                way = packet.source, packet.destination
                at = (packet.sequence - starts.setdefault(way, packet.sequence)) % 2**32
                streams[way] += bytes(max(0, at - len(streams[way])))
                streams[way][at:at + len(packet.payload)] = packet.payload
        return {way: bytes(data) for way, data in streams.items()}
