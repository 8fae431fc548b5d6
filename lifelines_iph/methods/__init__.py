"""How a model is estimated: by maximum likelihood, or by empirical Bayes."""
