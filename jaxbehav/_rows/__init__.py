"""From tracks to rows on the device: intervals, exposures, switches and covariates."""
