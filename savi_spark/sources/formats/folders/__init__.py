"""A source of many files is listed, and its folders and markers say which files count."""
