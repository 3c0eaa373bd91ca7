"""The checks of a measured run, one file for each question. None of them knows what the model predicted."""
