"""SWIM's MapReduce workloads: `name submission_s gap_s input_bytes shuffle_bytes output_bytes` for each job.

They name no hosts, so each job's mappers and reducers are drawn from a seed.
"""

from __future__ import annotations

import math
import re
from itertools import islice, pairwise

from ...scheduler.model.workload import Fabric, Workload
from ...scheduler.support.errors import InputError
from ...scheduler.support.units import quoted
from ..draws import Draws
from ..reading.draft import Draft
from ..reading.limits import RELEASE, SIZE
from ..reading.records import Records, is_whole
from ..reading.text import Warn
from .csv_totals import is_suspect

PORTS = 150  # as in the Facebook trace
_MOST_MAPPERS, _INPUT_OF_A_MAPPER = 100, 64 * 2**20
_MOST_REDUCERS, _SHUFFLE_OF_A_REDUCER = 30, 2**30
_LAYOUT = "`name submission_s gap_s input_bytes shuffle_bytes output_bytes`"
_START = re.compile(
    r'[^#]{0,300}?(?:[\s;,"]{1,40}[0-9][0-9.]{0,40}){3}(?:[\s;,"]|$)'
)  # three numbers in a row
_PLACEMENT_STREAM = 2


def swim_records(text: str) -> Records:
    return Records(text, _START, least_cells=6)


def is_swim(records: Records) -> bool:
    """A CSV without its header has the same shape, so most gaps must be those between the submissions."""
    rows = list(islice(records.preview(), 100))
    if not rows or is_whole(rows[0][0]) or len(rows[0]) < 6:
        return False
    try:
        times = [[records.number(field, "a time") for field in row[1:3]] for row in rows if _has_times(row)]
    except InputError:
        return False
    if not times:
        return False
    steps = [(now - before, gap) for (before, _), (now, gap) in pairwise(times)] or [
        (times[0][0], times[0][1])
    ]
    fitting = sum(abs(step - gap) <= (gap > 10) for step, gap in steps)  # each was rounded by itself
    if fitting < 0.75 * len(steps):
        raise InputError(
            f"this is either a CSV that lacks its header, such as `coflow,src,dst,size`, or SWIM's {_LAYOUT} "
            "with gaps that do not add up. Add the header, or use `cofair convert --read-as swim`"
        )
    return True


def _has_times(row: list[str]) -> bool:
    """A job whose row lacks them is refused later, by its line."""
    return len(row) > 2 and all(field[:1].isdigit() for field in row[1:3]) and not is_suspect(row[0])


def read_swim(records: Records, warn: Warn, *, seed: int) -> Workload:
    draft, draws = Draft(), Draws(seed, stream=_PLACEMENT_STREAM)
    if records.title_line:
        warn(f"line {records.title_line} is skipped as a title")
    with records.naming_the_line():
        for fields in records:
            if len(fields) < 6:
                raise InputError(f"expected {_LAYOUT}; is the line cut short?")
            if is_suspect(fields[0]):
                raise InputError(
                    f"{quoted(fields[0])} looks like a summary and not a job: remove or rename it"
                )
            release = RELEASE.check(records.number(fields[1], "the submission time"))
            read, shuffled, _ = (
                SIZE.check(records.number(field, "a size in bytes")) for field in fields[3:6]
            )
            _place(draft, draft.add_coflow(fields[0], release), read, math.ceil(shuffled), draws)
    warn(
        "read as SWIM's jobs, which name no hosts. Assumed: a mapper for each 64 MiB of input (at most "
        f"{_MOST_MAPPERS}) and a reducer for each GiB of shuffle (at most {_MOST_REDUCERS}), with equal "
        f"flows that start at the submission, on distinct ports among {PORTS}, drawn from seed {seed} "
        "(`cofair convert --seed` changes it)"
    )
    return draft.finish(Fabric.uniform(PORTS), warn)


def _place(draft: Draft, coflow: int, read: float, shuffled: int, draws: Draws) -> None:
    """Flows of whole bytes that add up to the shuffle."""
    if not shuffled:
        return
    mappers = min(math.ceil(read / _INPUT_OF_A_MAPPER) or 1, _MOST_MAPPERS, shuffled)
    reducers = min(math.ceil(shuffled / _SHUFFLE_OF_A_REDUCER), _MOST_REDUCERS)
    ports = draws.distinct(mappers + reducers, PORTS)
    each, rest = divmod(shuffled, mappers * reducers)
    draft.add_shuffle(coflow, sorted(ports[:mappers]), sorted(ports[mappers:]), [each] * reducers)
    for flow in range(1, rest + 1):
        draft.size[-flow] += 1
