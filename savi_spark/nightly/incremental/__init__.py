"""A night's changes are folded onto the stored states, so that the archive is not read again."""
