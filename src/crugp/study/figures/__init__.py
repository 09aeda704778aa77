"""The study's figures. They are kept apart from it, so that restyling one reruns no simulation."""
