"""One law for all quantiles, of the values themselves or of a rate behind them.

    y_t ~ family(η_t), or y_t = η_t        η_t = F_t'θ_t + exp(h_t) · ε_t        ε_t ~ law(a_t, b)

The law is a mixture of normals. Its scale h_t and skew a_t are constants, or dynamic linear models
too. Each of these processes has Gaussian sites, and every quantile is read from the one law.
"""
