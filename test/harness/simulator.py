"""Running test/sim, and traces to feed it. A trace is a list of Requests."""

import collections
import functools
import gzip
import json
import math
import random

from .client import check_body
from .program import make, run, shared_file

Request = collections.namedtuple("Request", "seconds client object size")


@functools.cache
def binary():
    return make("test/sim")


def simulate(trace, **options):
    """The simulator's figures. `warm_up=9` is its --warm-up, and `CacheSize=9` is a setting."""
    words = []
    for name, value in options.items():
        is_setting = name[0].isupper()
        words += ["-o", f"{name}={value}"] if is_setting else ["--" + name.replace("_", "-"), value]
    text = "".join("%.3f %s %s %d\n" % request for request in trace)
    return json.loads(
        run(binary(), "--trace", "-", "--json", *words, input=text, timeout_s=None).stdout)


def replay(trace, nodes, origin):
    """The hit rate of real nodes. Each body leaves room for its record in the last 4 KiB block."""
    clients, files, hits = [node.client() for node in nodes], {}, 0
    for _, client, name, size in trace:
        if name not in files:
            files[name] = origin.add(f"/{name}", size=math.ceil(size / 4096) * 4096 - 2048)
        response = clients[client % len(nodes)].get(files[name].url)
        check_body(response, files[name].body)
        hits += response.hit
    return hits / len(trace)


def central_hit_rate(trace):
    """Of one cache without a size limit, which no room can beat."""
    return 1 - len({(request.object, request.size) for request in trace}) / len(trace)


def zipf_rank(dice, objects):
    """A rank from 1, drawn with a chance of nearly 1 / rank."""
    return int(0.5 * (2 * objects + 1) ** dice.random() + 0.5)


def zipf_trace(requests, clients, objects, gap_s=0, start_s=0, largest=1000):
    """Clients that take turns at random, with sizes between 1000 and `largest` bytes."""
    dice = random.Random(start_s)
    trace = []
    for number in range(requests):
        rank = zipf_rank(dice, objects)
        size = 1000 * (largest / 1000) ** (rank * math.pi % 1)
        trace.append(Request(start_s + number * gap_s, dice.randrange(clients), rank, int(size)))
    return trace


@functools.cache
def lab_trace():
    """The BU-Web-Client traces of Cunha, Bestavros and Crovella, from 39 lab workstations."""
    with gzip.open(shared_file("traces/bu-95a.txt.gz"), "rt") as lines:
        return [Request(*map(int, line.split())) for line in lines]
