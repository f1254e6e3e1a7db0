"""Every figure, as a function that draws a fit's results on a `Canvas`."""
