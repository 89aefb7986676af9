"""Run folders: their manifests, publication, reuse, comparison and retention."""
