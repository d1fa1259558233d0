"""Measures what docs/research/jpeg2000.md reports beside the reproduction.

speed        decoding to subbands, beside OpenJPEG's full decoding of the same codestreams
fuzz         mutated codestreams, with Numba checking every array index
compression  ratio and PRD of the container
live         the method on single 10 s windows
"""

import argparse
import os
import tempfile
import time
from pathlib import Path

import numpy as np

import whosebeat as wb

ROUNDS = 5


def records(data, name):
    from whosebeat.evaluation.datasets import holter

    return (wb.read(visit.path) for visit in holter(data, name) if visit.person.endswith(visit.path.name))


def codestreams(data, leads):
    from whosebeat.methods.jpeg2000.features import beat_rows, encode_beats

    beats = (beat_rows(rec.slice(0, 180))[0][:leads] for rec in records(data, "mitdb"))
    return [encode_beats(rows[:, first : first + 25]) for rows in beats for first in range(0, 100, 25)]


def speed(data):
    from whosebeat.methods.jpeg2000 import openjpeg
    from whosebeat.methods.jpeg2000.codestream import parse
    from whosebeat.methods.jpeg2000.subbands import decode_subbands

    glymur = openjpeg.load_glymur()
    for leads in (1, 2):
        streams = codestreams(data, leads)
        with tempfile.TemporaryDirectory() as folder:
            files = [Path(folder, f"{number}.j2k") for number in range(len(streams))]
            for file, stream in zip(files, streams, strict=True):
                file.write_bytes(stream)
            images = list(map(openjpeg.decode, streams))
            parsing_us = best_us(parse, streams)
            timings_us = {
                "ours, to subbands": best_us(decode_subbands, streams),
                # `decode` checks the codestream first, which is not OpenJPEG's time.
                "OpenJPEG to pixels, in memory (Pillow)": best_us(openjpeg.decode, streams) - parsing_us,
                "OpenJPEG to pixels, from a file (glymur)": best_us(lambda f: glymur.Jp2kr(f)[:], files),
                "encoding (glymur)": best_us(openjpeg.encode, images),
            }
        for name, us in timings_us.items():
            print(f"{leads} lead(s), {len(streams)} images, {name}: {us:.0f} us an image")


def best_us(function, inputs):
    rounds = []
    for _ in range(ROUNDS):
        start = time.process_time()
        for one in inputs:
            function(one)
        rounds.append((time.process_time() - start) / len(inputs))
    return 1e6 * min(rounds)


def fuzz(data, count=100_000):
    with tempfile.TemporaryDirectory() as cache:  # Cached code would have no checks.
        os.environ.update(NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=cache)
        from whosebeat.methods.jpeg2000.subbands import decode_subbands

        streams, random = codestreams(data, 1) + codestreams(data, 2), np.random.default_rng(0)
        decode_subbands(streams[0])
        refused, slowest_s = 0, 0.0
        for _ in range(count):
            stream = bytearray(streams[random.integers(len(streams))])
            for at in random.integers(len(stream), size=random.integers(1, 6)):
                removed, added = random.choice([(1, 1), (0, 3), (3, 0), (8, 8)], p=[0.7, 0.05, 0.05, 0.2])
                stream[at : at + removed] = random.bytes(added) if random.random() < 0.8 else b"\xff" * added
            start = time.process_time()
            try:
                assert all(np.isfinite(band).all() for band in decode_subbands(bytes(stream)))
            except wb.InputError:
                refused += 1
            slowest_s = max(slowest_s, time.process_time() - start)
    print(f"{count} mutants: {refused} refused, the rest decoded; the slowest took {1e3 * slowest_s:.1f} ms")


def compression(data):
    from whosebeat.formats.compressed import coding, container

    for name in ("mitdb", "svdb"):
        recs = list(records(data, name))
        for span_s, rate in ((300, 0.15), (300, 0.3), (10, 0.15)):
            ratios, prds = [], []
            for rec in (whole.slice(0, span_s) for whole in recs):
                packed = container.dump(coding.compress(rec, rate))
                ratios.append(2 * rec.samples.size / len(packed))
                prds.append(coding.prd(rec, coding.decompress(container.load(packed))))
            print(
                f"{name}, {len(recs)} records, first {span_s} s, rate {rate}: median ratio "
                f"{np.median(ratios):.1f}, median PRD {np.median(prds):.1f}%, worst PRD {max(prds):.1f}%"
            )


def live(data):
    from whosebeat.methods.jpeg2000 import METHOD

    for name in ("svdb", "mitdb"):
        whole = list(records(data, name))
        for leads in (1, 2):
            recs = [rec.pick(rec.leads[:leads]) for rec in whole]
            enrolled = [[METHOD.describe(rec.slice(s, s + 10)) for s in range(0, 60, 10)] for rec in recs]
            score = METHOD.fit([np.concatenate(rows) for rows in enrolled])
            hits, own, strangers = [], [], []
            for person, rec in enumerate(recs):
                for start_s in range(100, 1790, 200):
                    try:
                        scores = score(METHOD.describe(rec.slice(start_s, start_s + 10)))
                    except wb.SignalError:
                        hits.append(False)
                        continue
                    hits.append(scores.rank.argmax() == person)
                    own.append(scores.fit[person])
                    strangers.extend(np.delete(scores.fit, person))
            own, strangers = np.array(own), np.array(strangers)
            print(
                f"{name}, {len(recs)} people, {leads} lead(s), {len(hits)} windows: "
                f"rank-1 {np.mean(hits):.1%}; "
                f"own accepted {np.mean(own >= 1):.1%}, rejected {np.mean(own <= -1):.1%}; "
                f"stranger accepted {np.mean(strangers >= 1):.1%}, rejected {np.mean(strangers <= -1):.1%}"
            )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, fuzz, compression, live)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    folder = os.environ.get("WHOSEBEAT_DATA")
    parser.add_argument("--data", type=Path, default=folder, required=not folder)
    arguments = parser.parse_args()
    parts[arguments.part](arguments.data)
