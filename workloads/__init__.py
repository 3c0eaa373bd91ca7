"""Workload files, public traces and seeded generators."""

from .cutting import cut, offered_load
from .document import from_document, to_document
from .files import FORMATS, read_workload, write_workload
from .generators import mapreduce, wide_narrow
from .text import spreadsheet_safe

__all__ = [
    "FORMATS",
    "cut",
    "from_document",
    "mapreduce",
    "offered_load",
    "read_workload",
    "spreadsheet_safe",
    "to_document",
    "wide_narrow",
    "write_workload",
]
