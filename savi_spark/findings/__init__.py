"""From folded pairs to what users read: corrections across groups, the result tables and the notes."""
