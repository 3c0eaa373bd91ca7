"""A job with no framework: each host sends to the next on one lasting connection, and tells the broker.

Its arguments are the bytes of a round, the number of rounds, and perhaps a manner. A `silent` job tells the
broker nothing, a `modest` one of half its bytes, and a `forgetful` one of no end after the first. A `growing`
one doubles each round, and a `secretive` one tells only of its first.
"""

import json
import os
import socket
import sys
import threading
import time

size, rounds, manner = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3:]
me, hosts = int(os.environ["COFAIR_INDEX"]), os.environ["COFAIR_HOSTS"].split()
link = None if "silent" in manner else __import__("_cofair_hooks.link").link.link
listener = socket.create_server(("", 5000))
while (ahead := socket.socket()).connect_ex((hosts[(me + 1) % len(hosts)], 5000)):
    time.sleep(0.01)
behind = listener.accept()[0]


def meet():
    for _ in hosts:
        ahead.sendall(b".")
        behind.recv(1)


for number in range(rounds):
    meet()
    flows = [(n, (n + 1) % len(hosts), size / (1 + ("modest" in manner))) for n in range(len(hosts))]
    began = time.time()
    if link:
        link.begin(f"round-{number}", flows)
    sender = threading.Thread(target=ahead.sendall, args=(bytes(size),))
    sender.start()
    assert len(behind.recv(size, socket.MSG_WAITALL)) == size
    if link and not (number and "forgetful" in manner):
        link.end(f"round-{number}", me)
    sender.join()
    print(json.dumps({"round": number, "seconds": time.time() - began}))
    link = None if "secretive" in manner else link
    size *= 1 + ("growing" in manner)
