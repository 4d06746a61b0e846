"""`savi init`: from a look at a source to a job file. It never scores a forecast."""
