"""Receivers: a view of the joint label, and the loop between a detector and a decoder."""
