"""What figures and reports share: their style, views of the brain, HTML and scripts."""
