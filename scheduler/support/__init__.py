"""What every package leans on: errors, units, arrays, tolerance and the compiler."""
