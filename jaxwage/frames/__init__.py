"""Floor 3: reading what users hand to the DataFrame functions of every family. Not public."""
