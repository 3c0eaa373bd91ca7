"""Workload files, public traces and seeded generators."""

from .cutting import cut, offered_load
from .deadlines import with_deadlines
from .declared import with_declared_sizes
from .files import FORMATS, read_workload, write_workload
from .formats.json_workload import from_document, to_document
from .generators import GENERATORS, all_reduce, all_to_all, mapreduce, parameter_server, wide_narrow
from .job_graphs import jobs
from .reading.text import spreadsheet_safe

__all__ = [
    "FORMATS",
    "GENERATORS",
    "all_reduce",
    "all_to_all",
    "cut",
    "from_document",
    "jobs",
    "mapreduce",
    "offered_load",
    "parameter_server",
    "read_workload",
    "spreadsheet_safe",
    "to_document",
    "wide_narrow",
    "with_deadlines",
    "with_declared_sizes",
    "write_workload",
]
