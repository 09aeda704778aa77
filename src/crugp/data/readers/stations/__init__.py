"""Readers of station archives that have a format of their own: CRUTEM's and GHCN-Monthly's."""
