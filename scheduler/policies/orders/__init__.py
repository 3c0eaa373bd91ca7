"""Schedulers that only put coflows in order."""
