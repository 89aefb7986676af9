"""Data frames in, figures out. The report, fitted models and simulation studies share them."""
