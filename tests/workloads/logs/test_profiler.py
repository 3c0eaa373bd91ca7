"""Traces from PyTorch's profiler. tests/experiments/jobs/test_torch.py reads real ones."""

import gzip

import pytest
from workload_samples import PROFILER, gloo_event, profiler_trace, read, trace_event

from cofair.experiments.jobs.hooks import gloo
from cofair.scheduler.support.errors import InputError
from cofair.workloads import read_workload
from cofair.workloads.logs.profiler import pattern


def folder_of(tmp_path, events, **options):
    for rank, own in enumerate(events):
        text = profiler_trace(rank, own, world=len(events), **options)
        (tmp_path / f"{rank}.pt.trace.json.gz").write_bytes(gzip.compress(text.encode()))
    return tmp_path


def flows(workload):
    return {one.id: {(src, dst): size for src, dst, size in one.flows} for one in workload.coflows()}


def test_one_rank_stands_for_all_and_a_root_comes_from_its_call():
    warnings = []
    assert flows(workload := read(PROFILER, warnings)) == {
        "1-all_reduce": {(0, 2): 1600, (1, 0): 1600, (2, 1): 1600},
        "2-broadcast": {(2, 0): 100, (2, 1): 100},
    }
    assert (workload.jobs, workload.release.tolist()) == (None, [0, 0.005])
    assert "traces of 1 of 3 ranks" in warnings[0]


def test_collectives_that_overlap_do_not_wait_for_each_other(tmp_path):
    """Rank 1 joins the first late, and starts the two buckets in the other order."""
    spans = (
        [(10, 0, 5), (20, 7, 12), (30, 8, 10), (10, 15, 16)],
        [(10, 4, 5), (30, 7, 10), (20, 7.5, 12), (10, 15, 16)],
    )
    events = [[gloo_event("all_reduce", *span) for span in own] for own in spans]
    workload = read_workload(folder_of(tmp_path, events), stages=True)
    assert workload.volume.tolist() == [80, 160, 240, 80]
    assert [(one.after, one.compute) for one in workload.coflows()] == [
        ((), 0),
        (("1-all_reduce",), 0.0025),
        (("1-all_reduce",), 0.003),
        (("2-all_reduce", "3-all_reduce"), 0.003),
    ]


def nccl(link, name, count, began, group="0", ranks=(0, 1, 2, 3), root=0, splits="[]"):
    args = {"External id": link, "Collective name": name, "dtype": "BFloat16", "In msg nelems": count}
    args |= {"Group size": len(ranks), "Process Group Name": group, "Process Group Ranks": str([*ranks])}
    return [
        trace_event("record_param_comms", 0, 0.1, args | {"Rank": root, "In split size": splits}),
        trace_event("nccl:all_reduce", began, began + 1, {}, "gpu_user_annotation"),
        trace_event("ncclDevKernel_Generic", began, began + 1, args, "kernel"),
    ]


def test_nccl_is_read_from_its_kernels_and_groups_wait_only_for_their_own_ranks(tmp_path):
    def events(rank):
        pair = {"group": str(1 + rank % 2), "ranks": (rank % 2, rank % 2 + 2)}
        return [
            *nccl(1, "_reduce_scatter_base", 100, 2 * (rank % 2), **pair),
            *nccl(2, "all_to_allv", 40, 4 + rank % 2 / 2, **pair, splits="[1, 3]"),
            *nccl(3, "broadcast", 5, 8, root=2),
            *nccl(4, "send", 5, 10),
        ]

    warnings = []
    workload = read_workload(folder_of(tmp_path, [*map(events, range(4))]), stages=True, warn=warnings.append)
    assert flows(workload)["1-reduce_scatter-group-2"] == {(1, 3): 100, (3, 1): 100}
    assert flows(workload)["2-all_to_all-group-1"] == {(0, 2): 60, (2, 0): 20}
    assert flows(workload)["1-broadcast"] == {(2, 3): 10, (3, 0): 10, (0, 1): 10}
    assert [one.after for one in workload.coflows()[1:]] == [
        (),
        ("1-reduce_scatter-group-1",),
        ("1-reduce_scatter-group-2",),
        ("2-all_to_all-group-1", "2-all_to_all-group-2"),
    ]
    assert "left out 1 event with the kind 'send'" in warnings[0]


@pytest.mark.parametrize("kind", ["all_reduce", "all_gather", "reduce", "broadcast", "gather", "scatter"])
def test_gloo_sends_what_the_hook_registers(kind):
    hooks = getattr(gloo, kind)(*(5, 1000, 3)[: 2 if kind.startswith("all") else 3])
    ours = pattern("gloo", kind, 5, 5000 if kind == "scatter" else 1000, 3)
    assert [flow for flow in ours if flow[0] != flow[1]] == hooks


def test_ranks_must_agree_and_gloo_does_not_name_its_groups(tmp_path):
    one = [gloo_event("all_reduce", 10, 0, 1)]
    with pytest.raises(InputError, match="rank 0 has 1 all_reduce of 40B, and rank 1 has 2"):
        read_workload(folder_of(tmp_path, [one, one * 2, one]))
    (tmp_path / "1.pt.trace.json.gz").write_text(profiler_trace(1, one * 2, groups=[[0, 1, 2], [1]]))
    with pytest.raises(InputError, match="smaller groups on gloo: use `cofair run --record`"):
        read_workload(tmp_path)
    (tmp_path / "again.json").write_text(profiler_trace(2, one))
    with pytest.raises(InputError, match="one trace of each rank, from one run"):
        read_workload(tmp_path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (profiler_trace(0, [trace_event("gloo:all_reduce", 0, 1, {})]), "profile with record_shapes=True"),
        (profiler_trace(0, [trace_event("nccl:all_reduce", 0, 1, {})]), "profile with ProfilerActivity.CUDA"),
        (profiler_trace(0, [trace_event("aten::mm", 0, 1, {})]), "no collective on gloo or NCCL"),
        ('{"traceEvents": []}', "profile after init_process_group"),
        (PROFILER[:-20], "cut short"),
    ],
)
def test_refuses_with_the_remedy(text, message):
    with pytest.raises(InputError, match=message):
        read(text)
