"""Why a request was not met. The server raises these, and the client raises them again."""

from __future__ import annotations

from ...scheduler.support.errors import CofairError, RunError


class ApiError(CofairError):
    """The controller answered with an error.

    `status` is the HTTP status and `message` the cause. `field` is the path of the wrong field, as in
    `flows[2].size`, if there is one.
    """

    def __init__(self, status: int, message: str, field: str | None = None) -> None:
        super().__init__(status, message, field)
        self.status = status
        self.message = message
        self.field = field

    def __str__(self) -> str:
        return self.message


class ApiUnavailable(RunError):
    """The controller did not answer. The request may have taken effect; sending it again is safe."""


def invalid(field: str, reason: str, status: int = 422) -> ApiError:
    return ApiError(status, f"{field}: {reason}" if field else reason, field or None)
