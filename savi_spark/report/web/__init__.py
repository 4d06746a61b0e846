"""The parts of the page: its text, the data for its script, the templates, the script and the styles."""
