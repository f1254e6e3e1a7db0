"""What lets our Datasets be selected, plotted and saved by xarray's own methods."""
