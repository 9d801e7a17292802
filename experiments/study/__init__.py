"""The study: robust against probabilistic plans, case by case. docs/study.md has the method."""
