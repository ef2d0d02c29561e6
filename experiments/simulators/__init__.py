"""Optimising policies through simulators: walleye, three species, and a procedure for data-limited stocks."""
