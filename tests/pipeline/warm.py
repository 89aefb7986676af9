"""Imports all that a run needs, so that processes forked afterwards start at once."""

import gc
from importlib import import_module

from sae.pipeline.runs.keys import software_digest

for module in (
    *("sae.cli", "sae.pipeline.runner", "sae.pipeline.stages.models", "sae.report.build"),
    *("filelock", "great_expectations", "pytest", "rich.progress", "rich.table"),
):
    import_module(module)
software_digest()
gc.freeze()  # or each process would copy all these objects by sweeping over them
