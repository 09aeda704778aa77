"""Means over areas and over years, with their uncertainty."""
