"""Vecchia's approximation: each value is conditioned on a few near, earlier ones.

The density of the values is p(y) = Π p(yᵢ | all earlier values). Vecchia (1988) keeps, of the
earlier values, only the nearest few, which makes the time linear in the number of values. A value
and its neighbours are its "set". The order is max-min (Guinness, 2018), so that early values lie
far apart and carry the long range.

ordering        the order and the sets
pattern         the covariances that the sets need, and `batched` their algebra
likelihood      fitting
factor          solving with K
neighbourhoods  the values that predict a tile of targets
sequence        the joint law of the errors at many targets, for members
integrals       area means
"""
