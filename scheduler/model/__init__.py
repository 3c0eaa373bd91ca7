"""Coflows, fabrics and slowdown, and what a scheduler is and sees."""
