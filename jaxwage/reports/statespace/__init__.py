"""Reports of trends and of their stability."""
