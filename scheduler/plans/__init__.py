"""Schedules that are planned at an arrival and followed until the next."""
