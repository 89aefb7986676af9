"""The pipeline file, the stages in order, the warehouse, runs and publishing."""
