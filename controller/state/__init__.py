"""The controller's live state."""
