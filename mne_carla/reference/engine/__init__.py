"""What fits and applies any reference."""
