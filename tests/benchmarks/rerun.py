"""Times `sae --help`, and reruns of a full census with nothing or only the model changed."""

from tests.benchmarks.country import Country
from tests.benchmarks.measure import in_new_process, sae


def show(label, measured):
    print(f"{label:<18}{measured.seconds:6.2f} s {measured.gigabytes:5.2f} GB", flush=True)


def pipeline(**changes):
    return in_new_process(Country().pipeline, "rerun", retention={"runs": 1}, **changes)


def main():
    show("sae --help", min((sae("--help") for _ in range(5)), key=lambda run: run.seconds))
    file = pipeline()
    show("fresh run", sae("run", file, "--fresh"))
    show("nothing changed", sae("run", file))
    show("another model", sae("run", pipeline(models={"main": {"transform": "log"}})))


if __name__ == "__main__":
    main()
