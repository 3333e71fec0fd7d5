"""What a fit or a simulation gives back: summaries, forecasts, storage, plots and ArviZ."""
