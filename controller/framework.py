"""Finds out whether this is os-ken, on native threads, or Ryu, on eventlet's green ones."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

UNDER_RYU = "ryu.base.app_manager" in sys.modules

if UNDER_RYU and not TYPE_CHECKING:
    # ryu-manager patches sockets and sleep but not threads, and a native lock would stop its whole hub.
    from eventlet.green import threading
    from eventlet.queue import LightQueue as Queue
    from ryu.base.app_manager import RyuApp as App
    from ryu.controller import handler, ofp_event
    from ryu.ofproto import ofproto_v1_3 as ofproto
    from ryu.ofproto import ofproto_v1_3_parser as parser
else:
    import threading
    from queue import SimpleQueue as Queue

    os.environ["OSKEN_HUB_TYPE"] = "native"  # os-ken 4 would go green if the environment said so

    from os_ken.base.app_manager import OSKenApp as App
    from os_ken.controller import handler, ofp_event
    from os_ken.ofproto import ofproto_v1_3 as ofproto
    from os_ken.ofproto import ofproto_v1_3_parser as parser

__all__ = ["App", "Queue", "handler", "ofp_event", "ofproto", "parser", "threading"]

NAME = "ryu" if UNDER_RYU else "os-ken"

Result = TypeVar("Result")


def spawn(target: Callable[..., object], *arguments: object) -> threading.Thread:
    thread = threading.Thread(target=target, args=arguments, daemon=True)
    thread.start()
    return thread


def run_aside(function: Callable[..., Result], *arguments: object) -> Result:
    """Run a long computation to its end without stopping the other threads."""
    if UNDER_RYU:
        from eventlet import tpool

        return tpool.execute(function, *arguments)
    return function(*arguments)
