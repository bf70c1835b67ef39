"""Choose the channels of a reference."""
