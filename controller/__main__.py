"""`python -m cofair.controller`: the same as `cofair controller`, as the testbed starts it."""

import sys

from ..scheduler.errors import CofairError, InputError
from .command import command

if __name__ == "__main__":
    try:
        command(prog_name="python -m cofair.controller")
    except CofairError as error:
        print(f"cofair: error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
