"""A task drives batches through the fold, and turns the final states into tables."""
