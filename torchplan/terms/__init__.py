"""Objectives and constraints: a measure of the dose, times a reading of the errors."""
