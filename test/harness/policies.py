"""Filling small caches in a known order, and seeing what is left."""

from .lab import TestCase
from .line import ONLY_IF_CACHED, report, wait_until_idle
from .waiting import wait_until


def figure(node, name):
    """One of the machine's own figures, such as "objects" or "hosted"."""
    return report(node, "stats")["machine"][name]


class PolicyTestCase(TestCase):
    def setUp(self):
        self.web, self._published, self._clients = self.origin(), 0, {}

    def publish(self, size, **options):
        self._published += 1
        return self.web.add(f"/{self._published}", size=size, **options)

    def use(self, node, file, source=None, times=1):
        """Gets a file, and waits until the node is done with it: what is in use cannot be evicted.
        A node takes the next request on a connection only when it has finished the last."""
        if node not in self._clients:
            self._clients[node] = node.client()
        for _ in range(times):
            self.assertServed(self._clients[node].get(file.url), file, source)
        self._clients[node].get("/messages.json")
        wait_until_idle([node])
        return file

    def download(self, node, count, size, **options):
        return [self.use(node, self.publish(size, **options), "origin") for _ in range(count)]

    def wait_until_within(self, node):
        """Waits until the copies that a node is handing over have left it."""
        wait_until(lambda: figure(node, "disk_used") <= figure(node, "disk_size"),
                   f"{node} to finish handing over")

    def kept(self, node, files):
        """Those that the node can get without the origin. Looking counts as a use."""
        return [file for file in files if node.get(file.url, ONLY_IF_CACHED).status == 200]
