"""Running a scheduler by name: for one order, or through a whole simulation."""
