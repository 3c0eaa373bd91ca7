"""The Ryu application. It only carries messages: `ryu-manager cofair.controller.app` runs it as it is."""

from __future__ import annotations

import logging
import time
from typing import Any, ClassVar

from .framework import UNDER_RYU, App, handler, ofp_event, ofproto, parser, spawn
from .openflow.driver import Driver
from .openflow.lenient import LenientFlowStats
from .schema.text import format_address
from .startup.options import Settings, exit_on_error, settings_from_environment
from .state import chores
from .state.core import Core
from .web.api import create_api
from .web.http_server import serve
from .web.service import Service

log = logging.getLogger(__name__)


class CofairApp(App):
    """The controller as an application of Ryu or os-ken. Without `settings`, it reads COFAIR_OPTIONS."""

    OFP_VERSIONS: ClassVar[list[int]] = [ofproto.OFP_VERSION]

    def __init__(self, *args: Any, settings: Settings | None = None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.CONF.set_default("ofp_listen_host", "127.0.0.1")  # for ryu-manager, which would open all
        if UNDER_RYU:
            from .startup.ryu_listeners import mend

            mend()
            parser.OFPFlowStatsReply.cls_stats_body_cls = LenientFlowStats
        with exit_on_error():
            settings = self.settings = settings or settings_from_environment()
            core = Core(settings.layout, settings.policy, settings.state, settings.budget_s, settings.journal)
        self.service = Service(core)
        self._core, self._driver = core, Driver(core, settings.expire_s)

    def start(self) -> None:
        """Compile the scheduler, then serve the API and watch the switch."""
        # os-ken's threads cannot be stopped, but those that a daemon thread starts are daemons too.
        spawn(super().start).join()
        settings = self.settings
        with exit_on_error():
            self.service.start()
        api = create_api(self.service, settings.token)
        chores.begin(self._core, *self._driver.chores)
        for listener in filter(None, (settings.api, settings.second_api)):
            spawn(serve, api, listener, self._core.precedence)
        log.info("the API is on http://%s", format_address(*settings.api.getsockname()[:2]))
        if not settings.state:
            log.info("there is no --state, so coflows will not survive a restart")

    def close(self) -> None:
        """Stop the background work and close the state. The rules stay on the switch."""
        self._core.close()

    @handler.set_ev_cls(ofp_event.EventOFPStateChange, [handler.MAIN_DISPATCHER, handler.DEAD_DISPATCHER])
    def on_state(self, event: Any) -> None:
        """Take up a switch that has connected, or let go of one that has gone."""
        self._core.loop.post(self._driver.see, event.datapath, event.state == handler.MAIN_DISPATCHER)

    @handler.set_ev_cls(
        [
            ofp_event.EventOFPBarrierReply,
            ofp_event.EventOFPFlowStatsReply,
            ofp_event.EventOFPQueueStatsReply,
            ofp_event.EventOFPErrorMsg,
        ],
        handler.MAIN_DISPATCHER,
    )
    def on_reply(self, event: Any) -> None:
        """Hand a reply or an error from the switch to the request that it answers."""
        self._core.loop.post(self._driver.receive, event.msg, time.monotonic())
