"""Channels from the users to the relay. Each draws its gains, and adds the signals and the noise."""
