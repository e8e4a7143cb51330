"""Nowcasts: what recent counts will come to, once the late reports are in.

    n[t, d] ~ NegativeBinomial(λ_t · p[t, d])

is the count for time t that is reported d steps later (Bastos et al., Statistics in Medicine 38,
2019). `delays` estimates p and `level` filters λ, at every past origin from what was known then.
`errors` makes quantiles from how those past nowcasts turned out.
"""
