"""The files of a BIDS dataset."""
