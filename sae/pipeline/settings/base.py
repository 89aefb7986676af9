"""What every table of the pipeline file has in common."""

from sae.toml_files import Expression, FilePath, Name, Section

__all__ = ["Expression", "FilePath", "Name", "Section"]
