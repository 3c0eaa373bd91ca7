"""Real programs on the testbed: launching them, registering their coflows, and comparing schedulers."""
