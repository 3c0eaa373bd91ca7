"""Running a testbed and its traffic, from outside its namespaces and from inside."""
