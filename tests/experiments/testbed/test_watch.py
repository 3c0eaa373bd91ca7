"""A sample of the links' counters belongs to the time that it is stamped with."""

from types import SimpleNamespace

import pytest

from cofair.experiments.testbed import watch


@pytest.mark.parametrize(
    ("waits", "late"), [([0], 0), ([250, 0], 0), ([250, 30, 20, 90], 20)], ids=["never", "once", "always"]
)
def test_a_watcher_that_loses_its_core_reads_again(monkeypatch, waits, late):
    """The link sends a byte in each millisecond, and each read first waits for some."""
    now, waits = 0, iter(waits)

    def link_bytes(spec):
        nonlocal now
        now += next(waits)
        return [now]

    monkeypatch.setattr(watch, "time", SimpleNamespace(time=lambda: now / 1000))
    monkeypatch.setattr(watch.counters, "link_bytes", link_bytes)
    when, [sent] = watch._sample(None)
    assert sent - 1000 * when == pytest.approx(late)
