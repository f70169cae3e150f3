"""simulate: blocks of frames, error counting, baselines, stored counts and workers."""
