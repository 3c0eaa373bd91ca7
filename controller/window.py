"""What a job does to a socket so that its flow fits the switch's queues."""

from __future__ import annotations

import socket

from .schema.replies import FlowStatus


def limit_window(listener: socket.socket, flow: FlowStatus) -> None:
    """Let the sender of `flow` have no more than the flow's `window` under way.

    Call it on the receiver's listening socket, before the sender connects. It bounds the window that the
    receiver offers, and leaves the congestion control as it is. It does nothing if the flow has no window.
    """
    if flow.window:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, flow.window)
