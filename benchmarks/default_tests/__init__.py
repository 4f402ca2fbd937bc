"""The size and power of every default test, through the DataFrame functions as users call them."""
