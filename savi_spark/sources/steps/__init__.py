"""Each step takes typed rows some way towards the canonical table, whatever their layout."""
