"""The flow table that a switch should have, worked out from the API's replies alone."""

from __future__ import annotations

from collections.abc import Iterable

from .schema.fabric_file import Layout
from .schema.flow_table import flow_cookie, flow_rule, forwarding_rules
from .schema.replies import CoflowStatus


def expected_table(layout: Layout, coflows: Iterable[CoflowStatus]) -> list[str]:
    """The table that `client.fabric()` and `client.coflows()` call for, as `ovs-ofctl diff-flows` reads."""
    rules = forwarding_rules(layout)
    for coflow in coflows:
        for flow in coflow.flows:
            if flow.egress_class:
                cookie = flow_cookie(coflow.serial, flow.tcp_port)
                classes = flow.ingress_class, flow.egress_class
                rules.append(
                    flow_rule(layout, cookie, flow.src, flow.dst, flow.tcp_port, *classes, flow.match)
                )
    return [str(rule) for rule in rules]
