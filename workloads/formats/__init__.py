"""One file for each format of workload."""
