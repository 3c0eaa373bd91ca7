"""Hearing of every change to the switch's devices and queues, a host or a pod, even one that is soon undone.

The kernel announces each change. It also announces a link that has only found its carrier, and a queue that
somebody has only asked about, so these are held against what they were when the watch began.
"""

from __future__ import annotations

import ctypes
import select
import socket
import struct
import sys
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import ExitStack, suppress
from functools import partial

from .bigswitch import BigSwitch
from .hosts import call_on
from .linux import rtnetlink
from .linux.rtnetlink import ACTION, CHAIN, CLASS, DELETED, FILTER, LINK, NEW, QDISC, ROOT, Message
from .queues import PACED_NUMBERS, links, port_devices
from .spec import SwitchSpec

Judge = Callable[[Message], str | None]  # names the change that a message tells of, if it tells of one

_ALL_GROUPS = rtnetlink.LINKS | rtnetlink.QUEUES | rtnetlink.ADDRESSES | rtnetlink.ROUTES
_NOUNS = {QDISC: "a qdisc", CLASS: "a class", FILTER: "a filter"}
_BLOCK = -1  # in place of a device, for the filters that all ports share
_UP_AND_NO_ARP = 0x81
_LINK_SETTINGS = (1, 3, 4, 10, 13, 40, 41, 43)  # MAC, name, MTU, master, txqueuelen, two GSO limits, XDP
_EVENT, _NEW_OFFLOADS = 44, struct.pack("=I", 2)
_KIND, _OPTIONS, _SIZE_TABLE = 1, 2, 8
_SO_ATTACH_FILTER = 26


class Meddling:
    """A context manager. After each `keep_up`, `fault` names the first change since the block began.

    `has_new_queues` says that a whole tree was removed or replaced, and its counters with it.
    """

    def __init__(self, switch: BigSwitch) -> None:
        self.fault: str | None = None
        self.has_new_queues = False
        self._switch = switch
        self._poll = select.poll()
        self._listeners: dict[int, tuple[socket.socket, Judge]] = {}

    def __enter__(self) -> Meddling:
        with ExitStack() as self._stack:
            self._watch_switch()
            for name in self._switch.hosts:
                call_on(name, partial(self._watch_host, name))
            for name in self._switch.pods.copy():
                with suppress(OSError):  # a job may end at any time
                    call_on(name, partial(self._watch_host, name))
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        with self._stack:
            self.keep_up()

    def keep_up(self) -> None:
        for descriptor, _ in self._poll.poll(0):
            news, judge = self._listeners[descriptor]
            for change in filter(None, map(judge, rtnetlink.announcements(news))):
                self.fault = self.fault or change

    def _listen(self, groups: int, judge: Judge, sieve: bytes = b"") -> None:
        news = self._stack.enter_context(rtnetlink.connect())
        if sieve:
            program = ctypes.create_string_buffer(sieve)
            whole = struct.pack("HP", len(sieve) // 8, ctypes.addressof(program))
            news.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, whole)
        rtnetlink.subscribe(news, groups)
        self._listeners[news.fileno()] = news, judge
        self._poll.register(news, select.POLLIN)

    def _watch_host(self, name: str) -> None:
        """Called on the host or in the pod."""
        switch, pod = self._switch, self._switch.pods.get(name)

        def judge(message: Message) -> str | None:
            is_there = name in switch.hosts or (pod is not None and switch.pods.get(name) is pod)
            if is_there and not as_it_was.holds(message):  # a pod leaves the list before it is taken down
                return f"the link, address, route or qdisc of {name} was changed"
            return None

        as_it_was = _Settings(rtnetlink.listing(LINK))
        self._listen(_ALL_GROUPS, judge)

    def _watch_switch(self) -> None:
        spec = self._switch.spec
        ours, ingress = set(port_devices(spec)), {link.device for link in links(spec) if link.is_ingress}
        names = {index: name for index, name in socket.if_nameindex() if name in ours}
        listings = [(LINK, 0), (QDISC, 0), *((CLASS, index) for index in names)]
        as_it_was = _Settings(message for asked in listings for message in rtnetlink.listing(*asked))

        def judge(message: Message) -> str | None:
            if message.about == CHAIN:  # its filters are announced too
                return None
            if message.about == ACTION or message.device == _BLOCK:
                return "the redirects to the ingress queues were changed"
            name = names.get(message.device)
            if not name or (name in ingress and _is_pacing(spec, message)) or as_it_was.holds(message):
                return None
            done = "removed" if message.verb == DELETED else "changed"
            if message.about == LINK:
                return f"the device {name} was {done}"
            self.has_new_queues |= message.about == QDISC and message.place.parent == ROOT
            return f"{_NOUNS.get(message.about, 'a queue')} of {name} was {done}"

        # What the pacer does has a socket of its own, so that a flood of it can push out no other news.
        self._listen(rtnetlink.LINKS | rtnetlink.QUEUES, judge, _sieve(paced=(), others=True))
        self._listen(rtnetlink.QUEUES, judge, _sieve(paced=(QDISC, FILTER), others=False))


class _Settings:
    """Some links, qdiscs and classes as they were listed."""

    def __init__(self, listed: Iterable[Message]) -> None:
        self._listed = {self._name(message): message for message in listed}

    def holds(self, message: Message) -> bool:
        """Whether the message only says again what was listed."""
        if message.verb != NEW or message.about not in (LINK, QDISC, CLASS):
            return False
        before = self._listed.get(self._name(message))
        return before is not None and list(self._settings(before)) == list(self._settings(message))

    @staticmethod
    def _name(message: Message) -> Hashable:
        return message.about, message.device if message.about == LINK else message.place[:3]

    @staticmethod
    def _settings(message: Message) -> Iterator[object]:
        has = message.attributes
        if message.about == LINK:
            yield from (message.flags & _UP_AND_NO_ARP, has.get(_EVENT) == _NEW_OFFLOADS)
            yield from map(has.get, _LINK_SETTINGS)
            return
        yield from map(has.get, (_KIND, _SIZE_TABLE))
        if (message.about, has.get(_KIND)) != (QDISC, b"htb\0"):  # whose options are fixed, but for a counter
            yield has.get(_OPTIONS)


def _is_pacing(spec: SwitchSpec, message: Message) -> bool:
    """The controller keeps a class, a token bucket and a filter of one number for each flow that it paces."""
    if message.about not in _NOUNS:
        return False
    _, handle, parent, info = message.place
    number = {CLASS: handle & 0xFFFF, QDISC: parent & 0xFFFF, FILTER: info >> 16}[message.about]
    if number not in PACED_NUMBERS:
        return False
    if message.about == CLASS or message.verb == DELETED:
        return True
    kind = message.attributes.get(_KIND)
    first_option = rtnetlink.attributes(message.attributes.get(_OPTIONS, b"")).get(1, b"")
    if message.about == FILTER:
        return kind == b"u32\0" and int.from_bytes(first_option, sys.byteorder) & 0xFFFF == number
    limit = int.from_bytes(first_option[24:28], sys.byteorder)  # it follows two rates
    return kind == b"tbf\0" and (not spec.buffer or limit == min(spec.buffer * spec.frame_bytes, 2**32 - 1))


def _sieve(*, paced: tuple[int, ...], others: bool) -> bytes:
    """A socket filter that keeps these kinds of message about the pacer's numbers, and all others or none.

    A paced class is announced whenever its rate is set or its counters are read, which is too often to read.
    """
    load_byte, and_, if_equal, if_at_least, finish = 0x30, 0x54, 0x15, 0x35, 0x06
    # Where the low byte of the type is, and the high byte of the number that `_is_pacing` reads.
    type_at, number_at = 4, {CLASS: 25, QDISC: 29, FILTER: 35}
    if sys.byteorder == "big":
        type_at, number_at = 5, {CLASS: 26, QDISC: 30, FILTER: 32}
    steps = []
    for about, at in number_at.items():
        steps += [(load_byte, 0, 0, type_at), (and_, 0, 0, 0xFC), (if_equal, 0, 4, about)]
        steps += [(load_byte, 0, 0, at), (if_at_least, 0, 2, PACED_NUMBERS.start >> 8)]
        steps += [(if_at_least, 1, 0, PACED_NUMBERS.stop >> 8), (finish, 0, 0, -(about in paced))]
    return b"".join(struct.pack("=HBBi", *step) for step in [*steps, (finish, 0, 0, -others)])
