"""Readers of parity-check matrices, one per file format."""
