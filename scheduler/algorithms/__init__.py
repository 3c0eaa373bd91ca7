"""The paper's two algorithms, and the bounds that follow from the first."""
