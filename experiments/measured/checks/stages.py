"""Did each stage start when its parents had ended and its computing was over?"""

from __future__ import annotations

import numpy as np

from .evidence import QUIETER, Evidence, Reading
from .transport import beginnings, sender_lag_seconds

_CLOCKS_SECONDS = 0.001  # a sender's timer against the kernel's timestamps


def early(run: Evidence) -> Reading:
    """Data that left before its stage was due would shorten the CCT, which counts from then."""
    sent = run.scaled.sent
    first = np.minimum.reduceat(np.where(sent.size > 0, beginnings(run), np.inf), sent.offsets[:-1])
    ahead = sent.release - first
    cause = f"{run.culprit(ahead)} sent data {1000 * ahead.max():.0f} ms before its stage was due"
    return Reading(int((ahead > _CLOCKS_SECONDS).sum()), cause, f"{QUIETER}; {run.advice.longer}")


def late(run: Evidence) -> Reading:
    """The time until the controller had started it, and its senders' own. A wait for its turn is neither."""
    sent, started = run.scaled.sent, run.timings.started
    assert started is not None
    seconds = np.maximum(np.maximum.reduceat(started, sent.offsets[:-1]) - sent.release, 0)
    seconds += sender_lag_seconds(run)
    share = 100 * seconds / run.cct
    cause = (
        f"{run.culprit(share)} started {1000 * seconds[share.argmax()]:.0f} ms after its stage was due, "
        f"{share.max():.0f}% of its CCT"
    )
    return Reading(share.max(), cause, f"{QUIETER}; {run.advice.longer}")
