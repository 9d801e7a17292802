"""Probabilistic proton treatment planning in PyTorch."""
