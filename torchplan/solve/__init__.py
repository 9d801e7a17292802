"""The optimiser, and the rounds of penalties and refreshes around it."""
