"""Read the files in which labs keep the positions of their contacts."""
