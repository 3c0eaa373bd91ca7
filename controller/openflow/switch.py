"""One OpenFlow connection, as requests that are each confirmed, refused or lost."""

from __future__ import annotations

import contextlib
import logging
import socket
import time
from collections.abc import Callable, Collection
from typing import Any

from ..framework import ofproto, parser, threading
from ..runtime.metrics import Metrics
from ..schema.errors import ApiError
from ..schema.flow_table import COOKIE_MASK, COOKIE_TAG, Rule
from . import wire
from .cache import CacheLag

log = logging.getLogger(__name__)

TIMEOUT_S = 5.0
_TIMEOUT_PER_RULE_S = 0.001
_MESSAGES_PER_WRITE = 2000  # the framework gives each write 5 s, however long it is


class Receipt:
    """The answer to one request, once it has come."""

    def __init__(self, switch: Switch) -> None:
        self.body: list[Any] = []
        self.error: ApiError | None = None
        self.timeout = TIMEOUT_S
        self.rules = 0  # how many the request adds or deletes
        self.asked_at = time.monotonic()
        self._switch = switch
        self._answered = False
        self._settled = threading.Event()
        self._callbacks: list[Callable[[], object]] = []

    def settle(self) -> None:
        self._answered = True
        self._call_back()
        self._settled.set()  # last, so that whoever waits finds the callbacks' work done

    def then(self, callback: Callable[[], object]) -> None:
        """Call once the request is settled, whichever way."""
        self._callbacks.append(callback)
        if self._answered:
            self._call_back()

    def _call_back(self) -> None:
        while True:
            try:
                callback = self._callbacks.pop()
            except IndexError:
                return
            callback()

    def ready(self, within: float) -> bool:
        return self._settled.wait(within) and not self.error

    def wait(self) -> list[Any]:
        if not self._settled.wait(self.timeout):
            # What the switch has done is unknown now. It will connect again and be brought into line.
            self._switch.close(f"the switch did not answer within {self.timeout:.0f} s")
            self._settled.wait(self.timeout)
        if self.error:
            raise ApiError(self.error.status, self.error.message)
        return self.body


class Switch:
    def __init__(self, datapath: Any, metrics: Metrics) -> None:
        self.datapath = datapath
        self.closed = False
        self.cache = CacheLag()
        self._metrics = metrics
        self._lock = threading.Lock()
        self._waiting: dict[int, Receipt] = {}
        self._changes: dict[int, int] = {}  # the xids among them that change rules, and how many

    def change(self, deleted: Collection[int], added: Collection[Rule], *, reset: bool = False) -> Receipt:
        """An error comes before the reply to the barrier that follows the bundle, or not at all."""
        barrier = parser.OFPBarrierRequest(self.datapath)
        receipt = self._request(barrier, lambda xid: wire.bundle(xid, deleted, added, reset=reset))
        receipt.rules = len(deleted) + len(added)
        return receipt

    def read_rules(self, part: int = 0, parts: int = 1, *, foreign: bool = False) -> Receipt:
        """Our rules whose cookie is `part` modulo `parts`, a power of two, for `readings.parse`.

        With `foreign`, other people's in table 0 too.
        """
        tag, mask = (0, 0) if foreign else (COOKIE_TAG, COOKIE_MASK)
        request = parser.OFPFlowStatsRequest(
            self.datapath, table_id=0, cookie=tag | part, cookie_mask=mask | (parts - 1)
        )
        return self._request(request)

    def read_queues(self, ofport: int) -> Receipt:
        request = parser.OFPQueueStatsRequest(self.datapath, 0, ofport, ofproto.OFPQ_ALL)
        return self._request(request)

    def _request(self, message: Any, bundle: Callable[[int], list[bytes]] | None = None) -> Receipt:
        receipt = Receipt(self)
        with self._lock:
            if self.closed:
                receipt.error = ApiError(504, "the connection to the switch was lost")
                receipt.settle()
                return receipt
            xid = self.datapath.set_xid(message)
            self._waiting[xid] = receipt
            messages = bundle(xid) if bundle else []
            if messages:
                self._changes[xid] = len(messages)
            # The switch answers in order, so a small request may wait behind a large one.
            receipt.timeout += _TIMEOUT_PER_RULE_S * sum(self._changes.values())
        message.serialize()
        messages.append(bytes(message.buf))
        for first in range(0, len(messages), _MESSAGES_PER_WRITE):
            if self.datapath.send(b"".join(messages[first : first + _MESSAGES_PER_WRITE])) is False:
                self.close("the connection to the switch was lost")
                break
        return receipt

    def receive(self, message: Any) -> None:
        """Take a reply or an error. Those meant for other applications have xids that we do not know."""
        receipt = self._waiting.get(message.xid)
        if receipt is None:
            return
        if isinstance(message, parser.OFPErrorMsg):
            self._metrics.openflow_errors.inc()
            if not receipt.error:
                receipt.error = ApiError(502, f"the switch answered with the error {_describe(message)}")
                log.error("%s", receipt.error)
            if message.xid in self._changes:
                return
        elif isinstance(message, parser.OFPMultipartReply):
            is_of_rules = isinstance(message, parser.OFPFlowStatsReply)
            receipt.body += [bytes(message.buf)[: message.msg_len]] if is_of_rules else message.body
            if message.flags & ofproto.OFPMPF_REPLY_MORE:
                return
        with self._lock:
            self._waiting.pop(message.xid, None)
            if self._changes.pop(message.xid, None):
                self.cache.changed(time.monotonic())
        receipt.settle()

    def close(self, reason: str) -> None:
        with self._lock:
            if self.closed:
                return
            self.closed = True
            waiting, self._waiting = self._waiting, {}
            unconfirmed = len(self._changes)
        log.warning("%s%s", reason, f"; rule changes left unconfirmed: {unconfirmed}" if unconfirmed else "")
        self._metrics.openflow_errors.inc(unconfirmed)
        for receipt in waiting.values():
            receipt.error = receipt.error or ApiError(504, reason)
            receipt.settle()
        with contextlib.suppress(OSError):
            self.datapath.socket.shutdown(socket.SHUT_RDWR)


def _describe(error: Any) -> str:
    if error.type == ofproto.OFPET_EXPERIMENTER:
        return f"{error.exp_type} of experimenter {error.experimenter:#x}"
    code = ofproto.ofp_error_code_to_str(error.type, error.code)
    return f"{ofproto.ofp_error_type_to_str(error.type)}, {code}"
