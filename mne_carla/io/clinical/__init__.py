"""Clinical exports: their channels, and the pulses in them."""
