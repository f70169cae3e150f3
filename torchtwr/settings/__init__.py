"""The options of channels and receivers, checked without importing torch."""
