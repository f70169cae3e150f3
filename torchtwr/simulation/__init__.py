"""Blocks of frames, stopping, statistics, stored counts and workers."""
