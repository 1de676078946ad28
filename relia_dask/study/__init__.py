"""The study: its schema, reading its files, and expanding its sweeps."""
