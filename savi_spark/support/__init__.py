"""What every layer needs: errors, locations, compiling and threads."""
