"""When values hold: time axes, periods and baselines."""
