"""The Ryu application. It only carries messages: `ryu-manager cofair.controller.app` runs it as it is."""

from __future__ import annotations

import logging
from typing import Any, ClassVar

from .framework import UNDER_RYU, App, handler, ofp_event, ofproto, parser, spawn
from .openflow.identity import Identity
from .openflow.lenient import LenientFlowStats
from .openflow.switch import Switch
from .schema.text import format_address
from .startup.options import Settings, exit_on_error, settings_from_environment
from .state.core import Core
from .web.api import create_api
from .web.http_server import serve
from .web.service import Service
from .workers.background import Background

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
        self._switch: Switch | None = None
        self._others: list[Any] = []  # the datapaths that are connected and not driven
        self._background: Background | None = None

    def start(self) -> None:
        """Compile the scheduler, then serve the API and watch the switch."""
        # os-ken's threads cannot be stopped, but those that a daemon thread starts are daemons too.
        spawn(super().start).join()
        settings = self.settings
        with exit_on_error():
            self.service.start()
        api = create_api(self.service, settings.token)
        self._background = Background(self.service, settings.expire_s)
        for listener in filter(None, (settings.api, settings.second_api)):
            spawn(serve, api, listener, self.service.core.precedence)
        log.info("the API is on http://%s", format_address(*settings.api.getsockname()[:2]))
        if not settings.state:
            log.info("there is no --state, so coflows will not survive a restart")

    def close(self) -> None:
        """Stop the background work and close the state. The rules stay on the switch."""
        background, self._background = self._background, None
        if background:
            background.stop()
            self.service.core.close()

    @handler.set_ev_cls(ofp_event.EventOFPStateChange, [handler.MAIN_DISPATCHER, handler.DEAD_DISPATCHER])
    def on_state(self, event: Any) -> None:
        """Take up a switch that has connected, or let go of one that has gone."""
        try:
            if event.state == handler.MAIN_DISPATCHER:
                self._others.append(event.datapath)
            elif event.datapath in self._others:
                self._others.remove(event.datapath)
            elif self._switch and self._switch.datapath is event.datapath:
                self._switch.close("the connection to the switch was lost")
            self._choose()
            if event.datapath in self._others:
                log.warning("%s", self.service.core.ignored[-1])
        except Exception:
            self._survive()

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
        try:
            if self._switch and self._switch.datapath is event.msg.datapath:
                self._switch.receive(event.msg)
        except Exception:
            self._survive()

    def _choose(self) -> None:
        """Drive the fabric file's switch, or else the first that ever connected, and never another."""
        core, stated = self.service.core, self.settings.layout.dpid
        if self._others and not core.driven and stated is None:
            core.driven = Identity.of(self._others[0])
        first = core.driven if stated is None else None
        wanted = first.dpid if first else stated
        current = self._switch if self._switch and not self._switch.closed else None
        fitting = [datapath for datapath in self._others if datapath.id == wanted]
        if first and not (fitting or current):
            fitting = [datapath for datapath in self._others if first.is_same_bridge(Identity.of(datapath))]
        if fitting:
            self._others.remove(datapath := fitting[-1])
            if current:
                current.close("the switch has opened a new connection")
            log.info("switch %#x has connected", datapath.id)
            self._switch = Switch(datapath, self.service.metrics)
            core.attach(self._switch)
        core.ignored = [
            f"ignoring switch {datapath.id:#x}: this controller drives switch {wanted:#x}. "
            "To change that, set dpid in the fabric file"
            for datapath in self._others
        ]

    def _survive(self) -> None:
        """In os-ken 4 an exception that leaves a handler ends the event loop, in silence."""
        log.exception("an OpenFlow handler failed")
        self.service.metrics.internal_errors.inc()
