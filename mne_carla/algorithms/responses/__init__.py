"""Test and measure responses to pulses and trains."""
