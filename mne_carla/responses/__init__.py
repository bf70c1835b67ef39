"""Measure responses, and tell which channels have one."""
