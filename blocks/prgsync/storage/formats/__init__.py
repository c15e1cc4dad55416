"""Each file format's bytes, and how to tell which one a file has."""
