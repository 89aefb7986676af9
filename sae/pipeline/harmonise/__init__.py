"""What the read and harmonise stages are made of: sources, expressions, codes and places."""
