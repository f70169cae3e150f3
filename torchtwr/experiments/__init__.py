"""Experiment files: their schema and presets, and the objects built from them."""
