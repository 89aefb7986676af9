"""What every table of the pipeline file has in common."""

from sae.toml_files import Expression, FilePath, Name, Secret, Section

__all__ = ["Expression", "FilePath", "Name", "Secret", "Section"]
