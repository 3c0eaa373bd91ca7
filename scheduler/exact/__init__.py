"""The paper's linear and integer programs. Importing this loads SciPy."""

from .slowdown import exact_min_slowdown

__all__ = ["exact_min_slowdown"]
