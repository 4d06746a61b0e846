"""Each variable of each file is turned, alone, into one standard description."""
