"""A question says which numbers each row gives, and which kernel folds them."""
