"""The event loop, who goes first in it, and what the controller counts."""
