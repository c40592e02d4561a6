"""The *.offbeat file: a zip of a JSON manifest and plain arrays, with a digest of its content."""
