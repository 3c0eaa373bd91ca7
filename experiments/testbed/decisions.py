"""The controller's journal, as the agent reads it."""

from __future__ import annotations

from ...topologies.isolation import RUN_DIR

JOURNAL = RUN_DIR / "journal.jsonl"
