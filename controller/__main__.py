"""`python -m cofair.controller`: the same as `cofair controller`, as the testbed starts it."""

from .command import command
from .startup.options import exit_on_error

if __name__ == "__main__":
    with exit_on_error():
        command(prog_name="python -m cofair.controller")
