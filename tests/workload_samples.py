"""One small file in each workload format, and a way to read text or bytes as a file."""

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


def read(content, warnings=None):
    """Under a name that gives nothing away, since formats are recognised by content."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "workload")
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_workload(path, warn=None if warnings is None else warnings.append)


def content(workload):
    return workload.fabric, workload.coflows()
