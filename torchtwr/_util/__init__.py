"""What every layer shares: errors, progress, signals, tensor helpers and guarded files."""
