"""Tables and findings, each a plain function of a fit's results."""
