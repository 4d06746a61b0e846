"""Files and layouts in, one canonical table out."""
