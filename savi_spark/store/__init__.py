"""Delta tables and the nightly protocol, written once over both engines."""
