"""A room's Offline holds in the room, and does not follow a laptop home."""

import harness
from harness import wait_until
from harness.line import wait_for_peers

BUILDS = harness.NATIVE


class ALaptop(harness.TestCase):
    def setUp(self):
        net = self.lan()
        server = net.host()
        server.configure("address add 192.168.1.1/24 dev eth0")
        self.school, self.home = self.origin(server), self.origin(server, "192.168.1.1")
        for web in self.school, self.home:
            web.add("*", cache_control="no-store")
        self.teacher, self.laptop = self.room([net.host(), net.host()], AdvertiseInterval="200ms",
                                              HeartBeatInterval="200ms", HeartBeatTimeOut="2s")
        self.teacher.cli("set", "--room", "Offline", "on")
        self.wait_for(self.school, 504)

    def move(self, ip):
        self.laptop.host.configure("address flush dev eth0",
                                   f"address add {ip}/24 broadcast + dev eth0")

    def wait_for(self, web, status):
        wait_until(lambda: self.laptop.get(web.url()).status == status, f"the answer {status}")

    def test_goes_online_at_home_and_offline_again_at_school(self):
        self.teacher.stop()
        self.move("192.168.1.7")
        self.wait_for(self.home, 200)
        self.assertEqual(self.laptop.restart().get(self.home.url()).status, 200)
        self.move(self.laptop.host.ip)
        self.wait_for(self.school, 504)

    def test_stays_offline_alone_in_the_room(self):
        self.teacher.stop()
        wait_for_peers(self.laptop, [])
        self.assertEqual(self.laptop.get(self.school.url()).status, 504)
        self.assertEqual(self.laptop.restart().get(self.school.url()).status, 504)

    def test_keeps_an_offline_of_its_own_at_home(self):
        self.teacher.cli("set", "--room", "Offline", "off")
        self.wait_for(self.school, 200)
        self.teacher.stop()
        self.move("192.168.1.7")
        self.laptop.cli("set", "Offline", "on")
        wait_for_peers(self.laptop, [])
        self.assertEqual(self.laptop.get(self.home.url()).status, 504)
