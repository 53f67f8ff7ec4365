"""Looking into a room: who is home for a URL, who reads from whom, and which messages passed."""

import json

from .waiting import wait_until

KIB, MIB = 1 << 10, 1 << 20
ONLY_IF_CACHED = {"Cache-Control": "only-if-cached"}


def report(node, name):
    """One of the node's own JSON pages, such as "downloads"."""
    path = f"/{name}.json"
    if name not in ("peers", "messages", "stats"):
        node.get("/stats.json")  # a node that answers has written its token
        token = node.settings["CacheFilePath"] / f"p2pcache.token-{node.http_address[1]}"
        path += f"?token={token.read_text().strip()}"
    return json.loads(node.get(path).text)


def online(node):
    """As Node.online(), without starting a process."""
    return {peer["address"] for peer in report(node, "peers") if peer["state"] == "online"}


def wait_for_peers(node, others, **options):
    """Waits until exactly these are online at the node."""
    addresses = {other.address for other in others if other is not node}
    wait_until(lambda: online(node) == addresses, f"{node} to see {sorted(addresses)}", **options)


def received(node, message):
    return next(row["received"] for row in report(node, "messages") if row["message"] == message)


def sent(node, message):
    return next(row["sent"] for row in report(node, "messages") if row["message"] == message)


def home_of(room, url):
    """The node that is home for a URL which nobody has yet. Nothing is fetched."""
    room[0].get(url, ONLY_IF_CACHED)
    home = next(row["home"] for row in report(room[0], "searches") if row["url"] == url)
    return next((node for node in room if node.address == home), room[0])


def line_up(nodes, url, count):
    """Has each node in turn start a download and read `count` bytes. Returns the Responses."""
    responses = []
    for node in nodes:
        responses.append(node.open(url))
        responses[-1].wait_for(count)
    return responses


def wait_until_idle(nodes):
    for node in nodes:
        wait_until(lambda: not report(node, "downloads"), f"{node} to end its downloads")


def byte_range(span):
    """The header that asks for a range() of a body."""
    return {"Range": f"bytes={span.start}-{span.stop - 1}"}
