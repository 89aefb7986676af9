"""Design-based estimates, which use each domain's own sample and no model."""
