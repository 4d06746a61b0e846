"""`savi init` looks at a source and writes a job file. It never scores a forecast."""
