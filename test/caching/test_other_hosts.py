"""A failure is remembered of the very host that failed. Every other host is asked."""

import harness
from harness import together
from harness.surroundings import Surroundings

BUILDS = harness.NATIVE

STALE = {"cache_control": "max-age=60", "headers": {"Age": 70, "Connection": "close"}}


class OtherHosts(harness.TestCase):
    def check(self, nodes, failing_urls, fail, healthy):
        """The first node meets the failures. `healthy` has pairs of a URL and its Resource."""
        for url in *failing_urls, *(url for url, _ in healthy):
            self.assertEqual(nodes[0].get(url).status, 200)
        fail()
        for url, page in healthy:
            # Each time anew, since an answer from anywhere might make the node forget.
            for response in together(nodes[0].get, failing_urls):
                self.assertIn("offline", response.cache_status, response)
            page.change()
            for node in nodes:
                response = node.get(url)
                self.assertNotIn("offline", response.cache_status, response)
                self.assertServed(response, page)

    def test_after_connections_have_timed_out(self):
        lan = self.lan()
        room = self.room([lan.host(), lan.host()])
        gone, page = [self.origin(lan.host()) for _ in range(2)], self.page(lan.host())

        def swallow_packets():
            for web in gone:
                room[0].host.configure(
                    f"neighbour replace {web.ip} lladdr 02:00:00:00:00:01 dev eth0 nud permanent")

        self.check(room, [web.add("/page", **STALE).url for web in gone], swallow_packets,
                   [(page.url, page)])

    def test_after_connections_were_refused_on_other_ports_of_its_address(self):
        gone, page = [self.origin() for _ in range(3)], self.page()
        self.check(self.room(2), [web.add("/page", **STALE).url for web in gone],
                   lambda: together(type(gone[0]).stop, gone), [(page.url, page)])

    def test_after_names_have_gone_unanswered(self):
        world, web = Surroundings(self.folder()), self.origin()
        page, gone = web.add("/page", **STALE), ["one.test", "two.test", "www.healthy.test"]
        for name in *gone, "healthy.test":
            world.set_name(name, web.ip)
        self.check(self.room(2, env=world.env),
                   [f"http://{name}:{web.port}/page" for name in gone],
                   lambda: [world.silence(name) for name in gone],
                   [(f"http://healthy.test:{web.port}/page", page), (page.url, page)])

    def test_after_a_parent_has_failed_to_reach_them(self):
        parent = self.origin()
        pages = {url: parent.add(url, **STALE)
                 for url in (f"http://{name}.test/" for name in ("one", "two", "healthy"))}
        *gone, healthy = pages

        def give_up():
            for url in gone:
                pages[url].status = 504

        self.check(self.room(2, ParentProxy=parent.authority), gone, give_up,
                   [(healthy, pages[healthy])])

    def page(self, *host):
        return self.origin(*host).add("/page", **STALE)
