"""One OpenFlow connection, as requests that are each confirmed, refused or lost."""

from __future__ import annotations

import contextlib
import logging
import socket
import time
from collections.abc import Collection, Sequence
from typing import Any

from ..framework import ofproto, parser
from ..runtime.metrics import Metrics
from ..schema.errors import ApiError
from ..schema.flow_table import COOKIE_MASK, COOKIE_TAG, Rule
from ..state.switch import Receipt
from . import wire
from .cache import CacheLag

log = logging.getLogger(__name__)

LOST = "the connection to the switch was lost"
TIMEOUT_S = 5.0
_TIMEOUT_PER_RULE_S = 0.001
_MESSAGES_PER_WRITE = 2000  # the framework gives each write 5 s, however long it is


class Connection:
    def __init__(self, datapath: Any, metrics: Metrics) -> None:
        self.datapath = datapath
        self.closed = False
        self.cache = CacheLag()
        self._metrics = metrics
        self._waiting: dict[int, Receipt] = {}
        self._changes: dict[int, int] = {}  # the xids among them that change rules, and how many

    def change(self, deleted: Collection[int], added: Collection[Rule], *, reset: bool = False) -> Receipt:
        """An error comes before the reply to the barrier that follows the bundle, or not at all."""
        barrier = parser.OFPBarrierRequest(self.datapath)
        xid = self.datapath.set_xid(barrier)
        receipt = self._request(barrier, wire.bundle(xid, deleted, added, reset=reset))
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
        return self._request(parser.OFPQueueStatsRequest(self.datapath, 0, ofport, ofproto.OFPQ_ALL))

    def _request(self, message: Any, bundle: Sequence[bytes] = ()) -> Receipt:
        """If no answer comes, what the switch has done is unknown. So it has to connect afresh."""
        # The switch answers in order, so a small request may wait behind a large one.
        ahead = sum(self._changes.values()) + len(bundle)
        receipt = Receipt(TIMEOUT_S + _TIMEOUT_PER_RULE_S * ahead, self.close)
        if self.closed:
            receipt.settle(time.monotonic(), ApiError(504, LOST))
            return receipt
        xid = message.xid if bundle else self.datapath.set_xid(message)
        self._waiting[xid] = receipt
        if bundle:
            self._changes[xid] = len(bundle)
        message.serialize()
        messages = [*bundle, bytes(message.buf)]
        for first in range(0, len(messages), _MESSAGES_PER_WRITE):
            if self.datapath.send(b"".join(messages[first : first + _MESSAGES_PER_WRITE])) is False:
                self.close(LOST)
                break
        return receipt

    def receive(self, message: Any, at: float) -> None:
        """Take a reply or an error that came `at` this time. Other applications' have unknown xids."""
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
        del self._waiting[message.xid]
        if self._changes.pop(message.xid, None):
            self.cache.changed(at)
        receipt.settle(at)

    def close(self, reason: str) -> None:
        if self.closed:
            return
        self.closed, unconfirmed = True, len(self._changes)
        log.warning("%s%s", reason, f"; rule changes left unconfirmed: {unconfirmed}" if unconfirmed else "")
        self._metrics.openflow_errors.inc(unconfirmed)
        while self._waiting:
            self._waiting.popitem()[1].settle(time.monotonic(), ApiError(504, reason))
        with contextlib.suppress(OSError):
            self.datapath.socket.shutdown(socket.SHUT_RDWR)


def _describe(error: Any) -> str:
    if error.type == ofproto.OFPET_EXPERIMENTER:
        return f"{error.exp_type} of experimenter {error.experimenter:#x}"
    code = ofproto.ofp_error_code_to_str(error.type, error.code)
    return f"{ofproto.ofp_error_type_to_str(error.type)}, {code}"
