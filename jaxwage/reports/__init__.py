"""Floor 3: tables, figures and progress bars. Reached through the results, not imported."""
