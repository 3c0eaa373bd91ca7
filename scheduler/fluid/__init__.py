"""The fluid model: flow rates over time, from an order or from a scheduler's own rates."""
