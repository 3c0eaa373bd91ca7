"""Schedulers that give each flow a rate."""
