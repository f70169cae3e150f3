"""From one block of frames to counts: protocols, statistics and intervals."""
