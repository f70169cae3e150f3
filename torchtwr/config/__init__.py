"""Experiment files: their schema, and the link and receivers built from them."""
