"""Studies: schedulers over many workloads, with paired statistics."""
