"""Simulated countries, sample designs and the evaluation of estimators."""
