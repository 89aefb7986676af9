"""What the methods are given, and how its codes, groups and domains are numbered."""
