"""The HTML and the figures of which reports are made."""
