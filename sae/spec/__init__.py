"""What is to be estimated and how: stated once, for pipeline files, Python and studies."""
