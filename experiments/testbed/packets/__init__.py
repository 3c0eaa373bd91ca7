"""Reading packets as they cross the switch."""
