"""The reasoning on made-up likelihood ratios. `operations/test_archives.py` screens real ECGs."""

import numpy as np

from whosebeat.evaluation.screening import swap_labels
from whosebeat.matching.archive import LISTED_FROM, find_misfiled


def listed(hearts, files):
    ratios = np.where(np.equal.outer(list(hearts), list(hearts)), 9.0, -9.0)
    findings = find_misfiled(list(files), ratios)
    return {one.index: one.likelier_owner for one in findings if one.probability >= LISTED_FROM}


def test_a_sound_archive_lists_nothing():
    assert listed("aaabbc", "aaabbc") == {}


def test_a_misfiled_ecg_casts_no_doubt_on_either_patients_others():
    assert listed("aaabb", "aabbb") == {2: "a"}


def test_of_two_ecgs_that_disagree_the_one_with_another_owner_is_listed():
    assert listed("aaab", "aabb") == {2: "a"}


def test_a_strangers_ecg_is_listed_without_an_owner():
    assert listed("aaaxbb", "aaaabb") == {3: None}


def test_the_same_evidence_counts_for_more_in_an_archive_full_of_errors():
    def doubt(files):
        ratios = np.where(np.equal.outer(*[np.arange(60) // 6] * 2), 9.0, -9.0)
        ratios[0, 1:6] = ratios[1:6, 0] = -3
        return next(one.probability for one in find_misfiled(files, ratios) if one.index == 0)

    sound = [str(place // 6) for place in range(60)]
    assert doubt([*sound[:13], *sound[14:], "9"]) > doubt(sound)


def test_an_ecg_with_nothing_to_compare_is_left_out():
    ratios = np.array([[9, 9, np.nan], [9, 9, np.nan], [np.nan, np.nan, 9]])
    assert {one.index for one in find_misfiled(list("aaa"), ratios)} == {0, 1}
    assert find_misfiled([], []) == []


def test_the_protocol_gives_one_ecg_in_twenty_another_patient():
    people = [str(place // 8) for place in range(400)]
    labels = swap_labels(people, np.random.default_rng(0))
    assert sorted(labels) == sorted(people)
    assert sum(np.not_equal(labels, people)) == 20
