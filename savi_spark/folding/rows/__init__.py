"""A batch of rows is checked, sorted into groups, and averaged into rounds."""
