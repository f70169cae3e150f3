"""The users' side: messages, encoded, modulated and heard by the relay."""
