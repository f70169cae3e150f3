"""Relay samples in files: those of a testbed, and the frames that a run saves."""
