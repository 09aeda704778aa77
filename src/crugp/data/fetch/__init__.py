"""From a source's name to local files of a known kind."""
