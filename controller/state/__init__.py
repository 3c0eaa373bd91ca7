"""The state that the loop owns, how it changes, and what it needs of a switch."""
