"""Plants mistakes in offices' files, and counts how often the input audit names them.

The populations are two simulated countries and those in `$SAE_REFERENCE_DATA/welfare`. A map's move
is the largest change in an area's poverty rate, from CensusEB on the files as they stand.
"""

import argparse
import logging
import os
import warnings
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import sae
from tests.pipeline.audited import run_through
from tests.pipeline.mistakes import MISTAKES, PLACE, office_of, real, simulated

MOVED = 0.02


def offices(seed):
    for name, related in (("related", True), ("independent", False)):
        yield name, office_of(simulated(seed, related=related), seed, n=1500)
    for path in sorted(Path(os.environ["SAE_REFERENCE_DATA"], "welfare").glob("*.toml")):
        yield path.stem, office_of(real(path), seed)


def findings(office):
    """Return the failed checks, the likeliest cause first, and those of them that block."""
    with TemporaryDirectory() as folder:
        audit = run_through(office.write(Path(folder)), "audit_inputs")
        failed = audit.rows(
            "select name, cause, detail from audit.checks where not passed and severity != 'info'"
        )
        assert "crashed" not in str(failed), failed
        return failed, audit.blocked


def rates(office):
    sizes = None if "size" in office.changes.get("census", ()) else "size"
    result = sae.census_eb(
        office.survey,
        pd.concat([office.census, office.second_file]),
        welfare="welfare",
        levels=PLACE,
        area="area",
        covariates=office.numeric,
        categorical=office.categorical,
        indicators=["fgt0"],
        lines=office.line,
        weight="weight",
        size=sizes,
        unmatched="fit_only",
        replicates=0,
        threads=1,
    )
    return result.estimates.query("level == 'area'").set_index(PLACE)["estimate"]


def move(office, clean):
    try:
        return (rates(office) - clean).abs().max()
    except sae.SaeError:  # the model itself refuses these data
        return np.nan


def planted(seeds, kinds, is_verbose):
    rows = []
    for seed in seeds:
        for place, (population, office) in enumerate(offices(seed)):
            clean = rates(office)
            for number, (kind, mistake) in enumerate(MISTAKES.items()):
                if kinds and kind not in kinds:
                    continue
                mistake.plant(own := office.copy([seed, place, number]))
                failed, blocked = findings(own)
                causes = [name for name, cause, _ in failed if cause is None]
                row = {
                    "mistake": mistake.words,
                    "move": move(own, clean),
                    "named": any(name in mistake.names for name in causes),
                    "first": bool(causes) and causes[0] in mistake.names,
                    "blocked": bool(blocked),
                }
                rows.append(row)
                if is_verbose and not row["first"]:
                    print(population, seed, kind, f"{row['move']:.3f}", causes, flush=True)
    return pd.DataFrame(rows)


def print_planted(runs):
    print("| Mistake | Median move, points | Named | Of those that move 2 points | Blocked |")
    print("|---|---|---|---|---|")
    for words, own in runs.groupby("mistake", sort=False):
        moved = own[own["move"] >= MOVED]
        print(
            f"| {words} | {100 * own['move'].median():.1f} | {own['named'].sum()} of {len(own)} "
            f"| {moved['named'].sum()} of {len(moved)} | {own['blocked'].sum()} |"
        )
    moved = runs[runs["move"] >= MOVED]
    print(
        f"\nOf {len(runs)} mistakes of {runs['mistake'].nunique()} kinds, {len(moved)} move some "
        f"area by 2 points. Of those, {moved['named'].mean():.1%} are named, and "
        f"{moved['first'].mean():.1%} are named first."
    )


def print_clean(seeds, is_verbose):
    alarms, blocks = {}, Counter()
    for seed in seeds:
        for population, office in offices(seed):
            failed, blocked = findings(office)
            alarms.setdefault(population, Counter()).update(name for name, _, _ in failed)
            blocks[population] += bool(blocked)
            for name, _, detail in failed if is_verbose else ():
                print(population, seed, name, detail, flush=True)
    for population, counts in alarms.items():
        print(
            f"{population}: {blocks[population]} blocks and {counts.total() / len(seeds):.2f} "
            f"warnings a run, in {len(seeds)} clean samples {dict(counts)}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", help=f"default all: {', '.join(MISTAKES)}")
    parser.add_argument("--samples", type=int, default=2, help="of each population, with mistakes")
    parser.add_argument("--clean", type=int, default=25, help="of each population, without")
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--verbose", action="store_true", help="print each miss and false alarm")
    given = parser.parse_args()
    logging.getLogger("sae").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", sae.SaeWarning)
    if given.samples:
        seeds = range(given.seed, given.seed + given.samples)
        print_planted(planted(seeds, given.kinds, given.verbose))
    if given.clean:
        first = given.seed + 1000
        print_clean(range(first, first + given.clean), given.verbose)


if __name__ == "__main__":
    main()
