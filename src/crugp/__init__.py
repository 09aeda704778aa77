"""Fill the gaps in gridded climate data, allowing for error in where it was measured."""
