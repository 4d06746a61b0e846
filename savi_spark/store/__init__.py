"""Result tables are stored as Delta tables, in a folder or in a catalog schema."""
