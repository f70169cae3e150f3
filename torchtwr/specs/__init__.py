"""The options of channels, receivers and sweeps, checked without importing torch."""
