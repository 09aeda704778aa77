"""When values hold: time axes, and the periods that group their steps."""
