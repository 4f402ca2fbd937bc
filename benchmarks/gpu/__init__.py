"""jaxwage on a GPU: serial steps, what the real compiler makes of them, and a check for a card."""
