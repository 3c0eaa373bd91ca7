"""Schedulers that admit or reject a coflow by its deadline."""
