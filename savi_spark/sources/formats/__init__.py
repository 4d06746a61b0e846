"""Files, Delta tables and frames are read here, and their columns are typed."""
