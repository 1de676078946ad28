"""Compiled numerics that know nothing of studies: random numbers, and a vector machine for formulas."""
