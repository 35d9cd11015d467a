"""The page and the tables of a report. They show the analysis, and compute no statistic."""
