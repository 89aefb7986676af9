"""The stages, in order. Each reads the tables of earlier ones and writes its own.

A stage is the function `run(job)` in the module of its name, imported when its turn comes.
"""

STAGES = (
    "read",
    "harmonise",
    "audit_inputs",
    "maps",
    "context",
    "direct",
    "select",
    "fit",
    "audit_models",
    "predict",
    "benchmark",
    "results",
    "audit_results",
    "release",
    "exports",
    "revisions",
)

# These depend on more than their inputs and settings. They come last, since no stage after one
# of them can be reused either.
NEVER_REUSED = ("revisions",)
