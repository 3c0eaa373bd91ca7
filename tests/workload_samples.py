"""One small file in each workload format, and a way to read text or bytes as a file."""

import json
import tempfile
from pathlib import Path

from cofair.workloads import read_workload

MIB = 2**20

CSV = """\
coflow,src,dst,size,release,weight
café,0,2,4000000,0,1
café,1,2,1500.5,0,1
join,1,0,2500,1.25,2
"""
STAGES = """\
job,stage,src,dst,size,release,after,compute
etl,scan,0,2,3MB,2,,
etl,scan,1,2,1MB,,,
etl,sum,2,3,4MB,,scan; look up,250ms
etl,look up,3,2,1MB,,,1.5
log,scan,1,3,5MB,,,
log,save,3,1,1MB,,scan,
"""
JSON = """\
{"format": 1,
 "ports": [{"name": "a", "ingress": "8Mbit", "egress": "2MB/s"}, {"name": "b"}],
 "coflows": [{"id": "etl", "release": 0.5, "weight": 2,
              "flows": [{"src": "a", "dst": 1, "size": "4MB"}, {"src": 1, "dst": 1, "size": 10}]}]}
"""
FACEBOOK = """\
6 2
1 0 2 0 3 2 1:4.0 3:1.0
2 1500 1 4 1 2:48.0
"""
SINCRONIA = """\
4 2
0 8 3 9 9 0 1 1 0 1 2 3 1 1
1 10 1 1 1 1 2 7
"""
COFLOWLIB = """\
0
2

1 1 0.000 1.5 2
11 1.25 2 1 4
12 0.5 2 2 3

2 3 4.000 9.0 1
21 2 2 2 4

4
1 1
2 1
3 2
4 0.5
"""
SAMPLES = {"csv": CSV, "json": JSON, "facebook": FACEBOOK, "sincronia": SINCRONIA, "coflowlib": COFLOWLIB}

WEIGHTED = """\
6 2
0 2.5 0 2 0 2 2 4:8.0 1:1.0
1 7 25 1 3 1 4:2.0
"""
SUNFLOW = """\
0\t0\t2\t2\t0,2#4:8.0,1:1.0
1\t25\t1\t1\t3#4:2.0
"""
FLOW_LOG = """\
CoflowID\tMapper\tReducer\tDataSize(KB)\tStarttime\tEndtime\tInterval
COFLOWID7\t1\t0\t2\t1600000003.5\t1600000004.5\t1.0
COFLOWID4\t2\t1\t1\t1600000000.07\t1600000002.07\t2.0
COFLOWID7\t2\t0\t500\t1600000000.1\t1600000009.1\t9.0
"""
HPCC = """\
3
0 3 3 100 2000000 2
1 3 3 100 3000000 2.0
2 0 3 100 500 2.0005
"""
NS3_RDMA = """\
2
0 3 3 2000 2.0 9.5
1 2 3 70000 2.25 9.5
"""
CONWEAVE = """\
2
0 3 3 1500 2.000000125
1 2 3 70000 2.25
"""
SWIM = """\
job0\t5\t5\t200000000\t1000003\t17
job1\t9\t4\t800\t0\t900
job2\t49\t40\t0\t3000000000\t0
"""
HTSIM = """\
# an incast
Nodes 8
Connections 3
0->3 id 7 start 0 size 2000000
1->3 size 3000000 prio 1 id 8 start 0.000000
2->0 start 500000000 size 500
"""


def spark_stage(number, rdds, *, reads=(), at=0, attempt=0, tasks=1, after=None):
    """`rdds` is a chain, and its first reads the shuffles of the RDDs in `reads`."""
    parents = [list(reads), *([rdd] for rdd in rdds[:-1])]
    info = {
        "Stage ID": number,
        "Stage Attempt ID": attempt,
        "Number of Tasks": tasks,
        "RDD Info": [{"RDD ID": rdd, "Parent IDs": ids} for rdd, ids in zip(rdds, parents, strict=True)],
        "Submission Time": 1_600_000_000_000 + at,
    }
    if after is not None:
        info["Parent IDs"] = after
    return {"Event": "SparkListenerStageSubmitted", "Stage Info": info}


def spark_job(*stages):
    """Lists stages, whether or not they will run."""
    return {"Event": "SparkListenerJobStart", "Stage Infos": [stage["Stage Info"] for stage in stages]}


def spark_task(stage, index, host, fetched=0, *, wrote=0, reason="Success", attempt=0, partition=-1, id=0):
    return {
        "Event": "SparkListenerTaskEnd",
        "Stage ID": stage,
        "Stage Attempt ID": attempt,
        "Task End Reason": {"Reason": reason},
        "Task Info": {"Task ID": id, "Index": index, "Partition ID": partition, "Host": host},
        "Task Metrics": {
            "Shuffle Read Metrics": {"Remote Bytes Read": fetched, "Local Bytes Read": 11},
            "Shuffle Write Metrics": {"Shuffle Bytes Written": wrote},
        },
    }


def spark_log(events, name="app-1"):
    start = [{"Event": "SparkListenerLogStart"}, {"Event": "SparkListenerApplicationStart", "App ID": name}]
    end = {"Event": "SparkListenerApplicationEnd"}
    return "".join(json.dumps(event) + "\n" for event in [*start, *events, end])


SPARK = spark_log(
    [
        spark_stage(0, [0, 1], tasks=3),
        spark_task(0, 0, "a", wrote=100),
        spark_task(0, 1, "b", wrote=300),
        spark_task(0, 2, "c", wrote=100),
        spark_stage(1, [2, 3], reads=[1], at=1000, tasks=3),
        spark_task(1, 0, "a", 200, wrote=40),
        spark_task(1, 1, "a", 40, wrote=20),
        spark_task(1, 2, "c", 100, wrote=20),
        spark_stage(2, [4], reads=[3], at=3500),
        spark_task(2, 0, "b", 40),
    ]
)


def hadoop_attempt(task, host, size, started, done, *, attempt=0):
    """A task's name starts with `m` or `r`. A reducer computes for a second after it has fetched."""
    side, name = (
        ("MAP", "MAP_OUTPUT_MATERIALIZED_BYTES") if task[0] == "m" else ("REDUCE", "REDUCE_SHUFFLE_BYTES")
    )
    ids = {"taskid": task, "attemptId": f"{task}_{attempt}"}
    group = {"name": "org.apache.hadoop.mapreduce.TaskCounter", "counts": [{"name": name, "value": size}]}
    times = {"finishTime": done} if side == "MAP" else {"shuffleFinishTime": done, "finishTime": done + 1000}
    return [
        (f"{side}_ATTEMPT_STARTED", ids | {"startTime": started}),
        (f"{side}_ATTEMPT_FINISHED", ids | times | {"hostname": host, "counters": {"groups": [group]}}),
    ]


def hadoop_events(number, attempts, *, at=0, workflow=()):
    """`workflow` is its id, this job's node and the adjacencies. The attempts' times count from `at`."""
    named = zip(("workflowId", "workflowNodeName", "workflowAdjacencies"), workflow, strict=False)
    job = {"jobid": f"job_{number}", "submitTime": 0} | {name: {"string": text} for name, text in named}
    return [
        (
            kind,
            {key: value + 1_600_000_000_000 + at if "Time" in key else value for key, value in one.items()},
        )
        for kind, one in [("JOB_SUBMITTED", job), *attempts, ("JOB_FINISHED", {"jobid": job["jobid"]})]
    ]


def hadoop_history(events):
    lines = (json.dumps({"type": kind, "event": {"record": fields}}) for kind, fields in events)
    return "Avro-Json\n{}\n" + "\n\n ".join(lines) + "\n"


HADOOP = hadoop_history(
    hadoop_events(
        1,
        [
            *hadoop_attempt("m0", "a", 300, 0, 900),
            *hadoop_attempt("m1", "b", 100, 0, 800),
            *hadoop_attempt("r0", "a", 80, 1000, 1200),
            *hadoop_attempt("r1", "c", 320, 1000, 1500),
        ],
    )
)


def trace_event(name, began_ms, ended_ms, args, category="cpu_op"):
    times = {"ts": 5e6 + 1000 * began_ms, "dur": 1000 * (ended_ms - began_ms)}
    return {"ph": "X", "cat": category, "name": name, **times, "args": args}


def gloo_event(kind, count, began_ms, ended_ms, type="float"):
    args = {"Input type": [type], "Input Dims": [[count]]}
    return trace_event(f"gloo:{kind}", began_ms, ended_ms, args, "user_annotation")


def profiler_trace(rank, events, *, world=3, groups=()):
    config = [{"backend_config": "cpu:gloo", "pg_size": len(ranks), "ranks": ranks} for ranks in groups]
    info = {"rank": rank, "world_size": world, "pg_config": config}
    return json.dumps({"distributedInfo": info, "traceEvents": events[::-1]})


PROFILER = profiler_trace(
    0,
    [
        gloo_event("all_reduce", 300, 1, 4),
        trace_event("c10d::broadcast_", 5, 5.1, {"Concrete Inputs": ["", "", "2", "0"]}),
        gloo_event("broadcast", 50, 6, 7, "c10::Half"),
    ],
)
READ_ONLY = {
    "weighted": WEIGHTED,
    "sunflow": SUNFLOW,
    "flow-log": FLOW_LOG,
    "hpcc": HPCC,
    "ns3-rdma": NS3_RDMA,
    "conweave": CONWEAVE,
    "swim": SWIM,
    "htsim": HTSIM,
    "spark": SPARK,
    "hadoop": HADOOP,
    "profiler": PROFILER,
    "stages": STAGES,
}


def read(content, warnings=None, **options):
    """Under a name that gives nothing away, since formats are recognised by content."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "workload")
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_workload(path, warn=None if warnings is None else warnings.append, **options)


def content(workload):
    return workload.fabric, workload.coflows()
