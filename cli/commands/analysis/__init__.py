"""The commands that work on traces and models, and need no running service."""
