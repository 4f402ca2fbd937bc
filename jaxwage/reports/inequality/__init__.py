"""Reports on inequality."""
