"""The one typed model behind config files, flags and keyword arguments."""
