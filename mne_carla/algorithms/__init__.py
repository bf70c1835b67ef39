"""Arrays in, arrays out. Private: the estimators and measures are the interface."""
