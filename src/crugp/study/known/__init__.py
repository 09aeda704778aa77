"""The study's samplers for known parameters, which mix at nuggets where NUTS does not."""
