"""Per-flow rates, for the schedulers that set them."""
