"""Fay-Herriot models, which regress the areas' direct estimates on their covariates."""
