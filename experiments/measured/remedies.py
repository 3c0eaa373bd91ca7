"""Which of the controller's remedies for stock TCP the jobs of a run use."""

from __future__ import annotations

from ...scheduler.support.errors import InputError
from ...topologies.spec import SwitchSpec

_CHOICES = {"all": ("turns", "windows"), "turns": ("turns",), "windows": ("windows",), "none": ()}
# Plain TCP is the baseline, and a rate scheduler wants every flow sending.
_OFFERED = {"order": ("turns", "windows"), "rates": ("windows",), "none": ()}


def require_remedies(choice: str) -> None:
    if choice not in _CHOICES:
        raise InputError(f"the remedies are one of {', '.join(_CHOICES)}, not {choice!r}")


def remedies_for(choice: str, spec: SwitchSpec, kind: str) -> list[str]:
    """Those of `choice` that apply to a scheduler of this kind. The ideal transport needs none."""
    return [] if spec.is_ideal else [name for name in _CHOICES[choice] if name in _OFFERED[kind]]
