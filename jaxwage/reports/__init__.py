"""Floor 1: the tables, figures and progress bars that all reports share. Not public."""
