"""One file for each built-in scheduler."""
