"""The commands that run a pipeline."""

import logging
from pathlib import Path


def run(file: Path) -> None:
    """Run a pipeline file and publish the result."""
    from sae.pipeline import runner

    logging.basicConfig(level=logging.INFO, format="%(message)s")
    print(runner.run(file).path)
