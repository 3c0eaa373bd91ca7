"""The folder that a hooked job has on its PYTHONPATH. It holds no module that could hide the job's."""
