"""Fast max-min sharing, for flows that cross two links."""
