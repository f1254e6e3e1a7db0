"""The functional CAPM for every stock, from raw intraday ticks."""
