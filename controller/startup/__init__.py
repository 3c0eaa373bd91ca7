"""What happens once, as the controller starts."""
