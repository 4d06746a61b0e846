"""What the page and the figures show is worked out here, once: numbers, words and shades."""
