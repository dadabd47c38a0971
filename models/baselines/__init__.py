"""Simple forecasts that any other must beat."""
