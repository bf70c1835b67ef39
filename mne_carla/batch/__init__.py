"""Process a dataset: plan, work on each site, and gather the results."""
