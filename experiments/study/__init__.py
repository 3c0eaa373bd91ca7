"""Studies: schedulers over many workloads, and the workers and checkpoint that run any long list of tasks."""
