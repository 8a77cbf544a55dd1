"""The live page, and reports as single HTML files."""
