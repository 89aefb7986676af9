"""What the read and harmonise stages are made of: inputs, joins, codes and places."""
