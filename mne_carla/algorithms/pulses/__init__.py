"""Find the pulses in a recording."""
