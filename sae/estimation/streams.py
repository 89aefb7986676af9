"""Random streams keyed by what they are for, never by thread, batch or worker."""

import hashlib

import numpy as np


def stream(seed: int, *keys: str | int) -> np.random.Generator:
    """Return the generator that belongs to a seed and keys such as model, replicate and place.

    >>> stream(1, "main", 7).random() == stream(1, "main", 7).random()
    True
    """
    text = "\x1f".join(map(str, (seed, *keys)))
    digest = hashlib.blake2b(text.encode(), digest_size=16).digest()
    return np.random.Generator(np.random.SFC64(int.from_bytes(digest, "little")))
