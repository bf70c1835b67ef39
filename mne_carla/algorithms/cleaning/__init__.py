"""Find and remove the mains, the stimulus artefact and clipping."""
