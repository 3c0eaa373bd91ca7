"""Talking to the switch."""
