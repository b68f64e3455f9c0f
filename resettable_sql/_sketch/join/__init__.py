"""Matching and totalling keys: a hash join in C, and the same in NumPy."""
