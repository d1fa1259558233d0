"""Every method on the same protocols across days, its verdicts on Holter records, and its cost per window.

    WHOSEBEAT_DATA=DIR OMP_NUM_THREADS=1 python benchmarks/methods.py [METHOD ...]

Prints the two tables of docs/research/methods.md.
"""

import sys
import time
from collections import defaultdict

import numpy as np

from whosebeat.evaluation import datasets, metrics, published, repeats
from whosebeat.evaluation.folds import Study
from whosebeat.matching.method import load_method
from whosebeat.matching.templates import enroll
from whosebeat.methods.registry import DEFAULT, NAMES
from whosebeat.packing import pack

PROTOCOLS = {"ptbxl-repeat": None, "mimic-repeat": None, "ecgid-days": ("I",)}
TIMED_WINDOWS = 20


def accuracy(name, study, splits):
    """Rank-1 and equal error rate, in percent, for each protocol."""
    for protocol, (enrolled, probes) in splits.items():
        scorer = (
            repeats.default_scores if name == DEFAULT else published.held_out_scorer(protocol, name, study)
        )
        scores = scorer(study, enrolled, probes)
        same = np.array([person for person, _ in probes])[:, None] == np.array(list(enrolled))
        first = np.mean(metrics.ranks(scores, same) == 1)
        refused = np.isnan(scores).all()
        yield None if refused else (100 * first, 100 * metrics.equal_error_rate(scores[same], scores[~same]))


def filled_gallery(method, templates):
    gallery = method.new_gallery()
    for person, template in templates.items():
        gallery.put(person, template)
    return gallery


def cost(method, templates, probes):
    """Median CPU ms a window, CPU ms of the first window after an enrollment, and kB of messages."""
    gallery = filled_gallery(method, templates)

    def judge(person, rec):
        started = time.process_time()
        window = method.prepare(rec)
        beats = method.delineate(window)
        features = method.extract(beats)
        method.follow(None, features, gallery, person, 0.0, rec.duration_s)
        return 1000 * (time.process_time() - started), sum(
            map(len, map(pack, (window, beats, features)))
        ) / 1000

    judge(*probes[0])
    window_ms, size_kb = np.median([judge(*probe) for probe in probes[:TIMED_WINDOWS]], axis=0)
    gallery.put(*next(iter(templates.items())))
    return window_ms, judge(*probes[0])[0], size_kb


def verdicts(method, records, templates):
    """Half of the people are enrolled and the others are strangers, then the other way round."""
    windows = {person: list(method.window_features(rec.slice(600, 660))) for person, rec in records.items()}
    people, outcomes = list(records), defaultdict(list)
    for enrolled, strangers in ((people[::2], people[1::2]), (people[1::2], people[::2])):
        gallery = filled_gallery(method, {person: templates[person] for person in enrolled})

        def follow(person, claimed, gallery=gallery):
            return method.follow_windows(windows[person], gallery, claimed)

        for index, person in enumerate(enrolled):
            right = [verdict.status for verdict in follow(person, person)]
            outcomes["Right claim confirmed"].append("confirmed" in right)
            outcomes["Right claim alarms"].append("mismatch" in right)
            outcomes["Wrong claim alarms"].append(
                follow(person, enrolled[index - 1])[-1].status == "mismatch"
            )
        for index, person in enumerate(strangers):
            claimed = [verdict.status for verdict in follow(person, enrolled[index - 1])]
            outcomes["Stranger under a claim alarms"].append(claimed[-1] == "mismatch")
            outcomes["Stranger confirmed"].append("confirmed" in claimed)
            outcomes["Stranger named"].append(any(verdict.patient_id for verdict in follow(person, None)))
    return {case: sum(events) for case, events in outcomes.items()}


def print_table(header, rows):
    for cells in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, cells)), "|")
    print()


def main():
    methods = [load_method(name) for name in sys.argv[1:] or NAMES]
    study = Study(datasets.data_folder())
    splits = {name: repeats.PROTOCOLS[name][0](study.data).read(leads) for name, leads in PROTOCOLS.items()}
    enrolled, probes = splits["mimic-repeat"]
    resting = repeats.enroll_all(enrolled)
    holter = {v.person: v.read().slice(0, 660) for v in datasets.holter(study.data, "mitdb")[::-1]}
    first_minutes = {person: enroll(rec.slice(0, 60)) for person, rec in holter.items()}

    ranking, counts = [], {}
    for method in methods:
        print(f"{method.name} ...", file=sys.stderr)
        rates = list(accuracy(method.name, study, splits))
        cells = [f"{pair[0]:.1f} / {pair[1]:.1f}" if pair else "lacks leads" for pair in rates]
        costs = [f"{value:.0f}" for value in cost(method, resting, probes)]
        ranking.append((sum(pair[0] for pair in rates[:2] if pair), [f"`{method.name}`", *cells, *costs]))
        counts[method.name] = verdicts(method, holter, first_minutes)
    header = [
        "Method",
        *(f"`{name}`" for name in PROTOCOLS),
        "ms a window",
        "ms after enrolling",
        "kB a window",
    ]
    print_table(header, [cells for _, cells in sorted(ranking, reverse=True)])
    cases = next(iter(counts.values()))
    print_table([f"Of {len(holter)}", *cases], [[f"`{name}`", *own.values()] for name, own in counts.items()])


if __name__ == "__main__":
    main()
