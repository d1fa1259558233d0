"""Runs the default method once while the image is built, so that Numba compiles its loops."""

import whosebeat as wb
from whosebeat.signal.synthetic import simulate_ecg
from whosebeat_services.contracts.active_method import warm_up_matching

warm_up_matching()
signals = {str(number): simulate_ecg(number, 60) for number in (1, 2)}
templates = {name: wb.enroll(signal) for name, signal in signals.items()}
for claimed in templates:
    wb.monitor(signals["1"], templates, claimed)
