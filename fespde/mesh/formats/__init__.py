"""One reader for each format. A damaged file may raise any exception; `files.py` words it."""
