"""Prometheus metrics. No label holds a user's text, so the number of series is fixed."""

from __future__ import annotations

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

_BUCKETS_MS = (1, 2, 3, 4, 5, 7.5, 10, 15, 20, 25, 30, 40, 50, 75, 100, 150, 250, 500, 1000, 2500, 5000)


class Metrics:
    def __init__(self) -> None:
        registry = self.registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(f"cofair_{name}_total", text, labels, registry=registry)

        def gauge(name: str, text: str) -> Gauge:
            return Gauge(f"cofair_{name}", text, registry=registry)

        self.rule_latency = Histogram(
            "cofair_rule_latency_seconds",
            "From an event to confirmed rules, if it changed the rules or rates of running coflows.",
            buckets=[milliseconds / 1000 for milliseconds in _BUCKETS_MS],
            registry=registry,
        )
        self.openflow_errors = counter("openflow_errors", "OpenFlow errors, and changes left unconfirmed.")
        self.internal_errors = counter("internal_errors", "Failures of the scheduler, store, pacer or code.")
        self.rule_changes = counter("rule_changes", "Rules added, changed or deleted.")
        self.reconciliations = counter("reconciliations", "Times the whole table was brought into line.")
        self.table_repairs = counter("table_repairs", "Polls that found our rules missing or altered.")
        self.late_starts = counter("late_starts", "Coflows whose rules were confirmed after their start.")
        self.searches = counter("searches", "Searches for a better order, by what came of them.", "outcome")
        self.relearned = counter("relearned", "Orders made again because a belief about sizes had lapsed.")
        self.registered = counter("coflows_registered", "Coflows registered.")
        self.ended = counter("coflows_ended", "Coflows ended.", "outcome")
        self.flows_ended = counter("flows_ended", "Flows ended, by what showed it.", "evidence")
        self.requests = counter("http_requests", "API requests.", "operation", "status")
        self.live_coflows = gauge("live_coflows", "Coflows that are pending or running.")
        self.rules = gauge("rules", "Our rules on the switch, forwarding included.")
        self.unsettled_links = gauge(
            "unsettled_links", "Links whose later classes have yet to follow the order."
        )
        self.switch_connected = gauge("switch_connected", "1 if a switch has confirmed the flow table.")
        for outcome in ("finished", "expired", "withdrawn", "failed", "rejected"):
            self.ended.labels(outcome)
        for outcome in ("applied", "unchanged", "stale", "late", "failed"):
            self.searches.labels(outcome)
        for evidence in ("done", "counters"):
            self.flows_ended.labels(evidence)
