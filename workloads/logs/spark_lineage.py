"""Which stages of a Spark application write the same shuffle, and which shuffles each stage reads.

The log names no shuffles. A later job lists a shuffle's stage again under a new id, and skips it or runs only
its lost tasks. So stages are matched by the RDD that they write and, since one RDD may be shuffled twice, by
the RDDs that read them.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple


class Shape(NamedTuple):
    """What all attempts at a stage share."""

    writes: int  # its last RDD
    reads: frozenset[tuple[int, int]]  # an RDD from before a shuffle, and the stage's own that reads it
    parents: tuple[int, ...]


@dataclass(eq=False)
class Shuffle:
    partitions: int = 0  # 0 until a stage has written to it
    read_by: set[int] = field(default_factory=set)  # RDDs


@dataclass
class _Writer:
    rdd: int
    read_by: set[int] = field(default_factory=set)  # RDDs
    readers: list[int] = field(default_factory=list)  # stages


class Lineage:
    """`planned_tasks` has the stages that wrote shuffle bytes, and how many tasks each was to run."""

    def __init__(self, shapes: Mapping[int, Shape], planned_tasks: Mapping[int, int]) -> None:
        self.output: dict[int, Shuffle] = {}
        self.inputs: dict[int, list[Shuffle]] = defaultdict(list)
        self.guessed: set[int] = set()  # stages for which several shuffles fit
        of_rdd: dict[int, list[Shuffle]] = defaultdict(list)
        for (stage, is_listed, rdd), writer in sorted(_writers(shapes).items()):
            tasks = planned_tasks.get(stage, 0) if is_listed else 0
            if not tasks and not writer.readers:
                continue
            shuffle = self._match(writer, tasks, of_rdd[rdd])
            if shuffle is None:
                of_rdd[rdd].append(shuffle := Shuffle())
            shuffle.partitions = max(shuffle.partitions, tasks)
            shuffle.read_by |= writer.read_by
            if is_listed:
                self.output[stage] = shuffle
            for reader in writer.readers:
                self.inputs[reader].append(shuffle)

    def _match(self, writer: _Writer, tasks: int, earlier: list[Shuffle]) -> Shuffle | None:
        # Two parents of one stage are two shuffles.
        taken = [one for reader in writer.readers for one in self.inputs[reader]]
        free = [one for one in earlier if one not in taken]
        fitting = [one for one in free if one.read_by & writer.read_by]
        if not fitting:
            # A stage that runs as many tasks as a shuffle has partitions is not mending that one.
            fitting = [one for one in free if tasks < one.partitions]
            fitting = [one for one in fitting if not one.read_by] or fitting
        if len(fitting) > 1 and not all(
            len(one.read_by) > 1 and one.read_by == writer.read_by for one in fitting
        ):
            self.guessed.update(writer.readers)
        return fitting[-1] if fitting else None


def _writers(shapes: Mapping[int, Shape]) -> dict[tuple[int, bool, int], _Writer]:
    """By stage, whether the log lists it, and RDD. A parent that is not listed has its reader's id."""
    writers = {(stage, True, shape.writes): _Writer(shape.writes) for stage, shape in shapes.items()}
    for stage, shape in shapes.items():
        keys = [(parent, True, shapes[parent].writes) for parent in shape.parents if parent in shapes]
        keys += [(stage, False, rdd) for rdd in {rdd for rdd, _ in shape.reads} - {key[2] for key in keys}]
        for key in keys:
            writer = writers.setdefault(key, _Writer(key[2]))
            writer.read_by |= {reader for rdd, reader in shape.reads if rdd == writer.rdd}
            writer.readers.append(stage)
    return writers
