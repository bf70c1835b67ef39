"""Place contacts in a brain: a FreeSurfer volume, the frame of positions, labels and outlines."""
