"""Long sequences of random edits, after each of which a rerun must equal a fresh run.

python -m tests.benchmarks.reuse [FIRST_SEED] [N_SEEDS] [N_STEPS]
"""

import logging
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import sae
from tests.pipeline.random_edits import Office


def main(first_seed=100, n_seeds=5, n_steps=20):
    logging.getLogger("sae").setLevel(logging.ERROR)
    reused = []
    for seed in range(first_seed, first_seed + n_seeds):
        with TemporaryDirectory() as folder:
            office = Office(Path(folder), seed)
            sae.run(office.file, threads=1)
            for _ in range(n_steps):
                names, n_reused = office.step()
                reused.append(n_reused)
                print(f"seed {seed}: {n_reused:2} stages reused after", *names, flush=True)
    print(f"Of {len(reused)} reruns, {sum(map(bool, reused))} reused stages and equal fresh runs.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
