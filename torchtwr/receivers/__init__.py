"""Receiver: the loop between a detector and a decoder, its default parts and its weights."""
