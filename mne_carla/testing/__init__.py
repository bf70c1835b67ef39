"""The tests that every reference must pass, for our classes and for others."""
