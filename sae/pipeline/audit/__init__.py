"""The audit: SQL measures, and Great Expectations judges by the suites in `expectations/`."""
