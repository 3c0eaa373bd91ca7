"""What the testbed asks of Linux: namespaces, programs, `tc` and rtnetlink."""
