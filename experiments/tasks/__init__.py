"""Running a long list of tasks on workers, with a checkpoint."""
