"""From a scheduler of one's own to a figure and a table for a paper. It needs pandas.

python examples/own_scheduler.py
cofair simulate examples/shuffle.csv --schedulers examples/own_scheduler.py:aging,cofair
"""

import numpy as np

from cofair.scheduler import Scheduler


def by_response_ratio(backlog, goal):
    """First the coflow that would be most slowed if it ran alone from now on."""
    seconds_left = (backlog.load / backlog.capacity).max(axis=1)
    slowdown = (backlog.now - backlog.release + seconds_left) / backlog.isolation
    return np.argsort(seconds_left / slowdown, kind="stable")


aging = Scheduler("aging", "shortest first, but waiting counts", order=by_response_ratio)

if __name__ == "__main__":
    from pathlib import Path

    from cofair.experiments import run_study

    study = run_study("mapreduce", [aging, "cofair", "sincronia"], seeds=10, set={"load": 0.8}, out="aging")
    study.plot("slowdowns", titles=False).savefig("aging/slowdowns.pdf")
    Path("aging/table.tex").write_text(study.to_latex(label="tab:aging"))

    # A new question, with no new run: who pays, the narrow coflows or the wide ones?
    coflows = study.to_frame("coflows").query("use == 'counted'")
    coflows["width"] = np.where(coflows["flows"] > 8, "wide", "narrow")
    print(coflows.pivot_table("slowdown", ["backend", "scheduler"], "width", aggfunc="mean").round(2))
