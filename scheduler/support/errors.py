"""The errors that cofair raises on purpose. Each message is meant to be shown to the user as it is."""


class CofairError(Exception):
    """The base of every error that cofair raises on purpose. Its message can be shown to a user as it is."""


class InputError(CofairError, ValueError):
    """A file, flag or argument is wrong. The command exits with status 2."""


class InfeasibleTargetError(InputError):
    """No order meets the slowdown `target`. `minimum` is the smallest target that one does meet."""

    def __init__(self, target: float, minimum: float) -> None:
        super().__init__(target, minimum)
        self.target = target
        self.minimum = minimum

    def __str__(self) -> str:
        return (
            f"no schedule meets a slowdown of {self.target:.10g}: "
            f"the smallest feasible target is {self.minimum:.10g} (or say 'min')"
        )


class RunError(CofairError, RuntimeError):
    """The input was fine and the run failed. The command exits with status 1."""
