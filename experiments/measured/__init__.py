"""Measuring a workload on a testbed, and judging the run."""
