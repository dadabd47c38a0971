"""How the collector copes with a large fleet."""
