"""Maps and charts of an analysis. `draw` has the entry points and `style` the common look."""
