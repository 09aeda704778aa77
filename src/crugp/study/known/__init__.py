"""The study's samplers for known parameters, which mix at nuggets where NUTS does not.

`field_chains` samples a smooth field, and integrates out the displacements. `place_chains` samples
the true places, and integrates out the field. `until_converged` chooses between them. Both take τ²
to be 1, as it is throughout the study.
"""
