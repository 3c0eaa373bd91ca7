"""A rival with no framework: one endless coflow, in which each host sends to the next on five connections.

Plain TCP thus leaves a sixth of a link to one more connection.
"""

import os
import socket
import threading
import time

from _cofair_hooks.link import link

me, hosts = int(os.environ["COFAIR_INDEX"]), os.environ["COFAIR_HOSTS"].split()
listener = socket.create_server(("", 5000))


def send():
    while (ahead := socket.socket()).connect_ex((hosts[(me + 1) % len(hosts)], 5000)):
        time.sleep(0.01)
    while True:
        ahead.sendall(bytes(1 << 16))


def receive():
    behind = listener.accept()[0]
    while behind.recv(1 << 16, socket.MSG_WAITALL):
        pass


link.begin("bulk", [(n, (n + 1) % len(hosts), 1e9) for n in range(len(hosts))])
for work in (send, receive) * 5:
    threading.Thread(target=work).start()
