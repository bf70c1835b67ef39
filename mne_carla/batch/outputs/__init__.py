"""Name, write and read the derivatives."""
