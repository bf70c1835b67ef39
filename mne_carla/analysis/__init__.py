"""What is worked out once about a site, for references, checks and figures to share."""
