"""Where values lie: grids, points, cells and regions."""
