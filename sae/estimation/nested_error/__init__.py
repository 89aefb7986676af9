"""The nested error model that CensusEB, EB, ELL and HB share: `model`, `fit` and `predict`."""
