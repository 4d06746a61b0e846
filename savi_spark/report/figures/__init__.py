"""The matplotlib figures draw what `prepared` gives them."""
