"""What the running controller counts, and who goes first in it."""
