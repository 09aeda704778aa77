"""Vecchia's approximation: each value is conditioned on a few near, earlier ones."""
