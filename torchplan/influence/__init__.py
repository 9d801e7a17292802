"""Sparse coefficient stacks, their products, and building them from an engine."""
