"""Schedulers that may call a solver of linear or integer programs."""
