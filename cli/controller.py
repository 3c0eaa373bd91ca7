"""`cofair controller`. It is defined beside the controller, which the testbed starts without this package."""

from ..controller.command import command

__all__ = ["command"]
