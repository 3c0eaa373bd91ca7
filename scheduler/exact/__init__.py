"""The paper's linear and integer programs. Importing this loads SciPy."""

from .precedence import weighted_cct_bound
from .slowdown import exact_min_slowdown

__all__ = ["exact_min_slowdown", "weighted_cct_bound"]
