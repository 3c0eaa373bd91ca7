"""What the controller writes to disk: its state and its journal."""
