"""Readers of parity-check matrices, one per file format. Nothing here imports torch."""
