"""MEF3 sessions."""
