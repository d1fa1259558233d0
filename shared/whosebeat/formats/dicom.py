"""DICOM waveforms."""

import io
import re
import warnings

import numpy as np
import pydicom
from pydicom.dataset import Dataset
from pydicom.uid import DeflatedExplicitVRLittleEndian, ExplicitVRBigEndian

from whosebeat.errors import InputError
from whosebeat.formats import lead_codes, limits
from whosebeat.formats.channels import Channel, Contents, Given, holding, is_ecg_label
from whosebeat.formats.decompression import check_deflated
from whosebeat.formats.timeline import side_by_side
from whosebeat.formats.units import is_voltage

_TYPES = {"SB": "i1", "UB": "u1", "SS": "i2", "US": "u2", "SL": "i4", "UL": "u4"}
_LEAD_CODE = re.compile(r"(?:5\.6\.3-9-|2:)(\d{1,3})")  # SCP-ECG's and MDC's.
_AVERAGED = re.compile("MEDIAN|AVERAGE|REPRESENT|TEMPLATE", re.IGNORECASE)
_ITEM_TAGS = (b"\xfe\xff\x00\xe0", b"\xff\xfe\xe0\x00")
_MOST_ITEMS = 100_000


def read_dicom(data: bytes, given: Given) -> Contents:
    try:
        with warnings.catch_warnings(action="ignore"):  # Of values that break the standard but can be read.
            return _contents(_parse(data, given), given)
    except InputError:
        raise
    except Exception as error:  # pydicom parses lazily, and raises many kinds.
        raise InputError(f"is a damaged DICOM file, or cut short ({error!s:.80})") from None


def _parse(data: bytes, given: Given) -> Dataset:
    limits.check_limit(sum(map(data.count, _ITEM_TAGS)), _MOST_ITEMS, "sequence items")
    if DeflatedExplicitVRLittleEndian.encode() in data:
        stream = io.BytesIO(data)
        pydicom.filereader.read_preamble(stream, force=True)
        pydicom.filereader.read_dataset(stream, False, True, stop_when=lambda tag, *_: tag >> 16 != 2)
        check_deflated(data[stream.tell() :], given.most_unpacked_bytes)
    return pydicom.dcmread(io.BytesIO(data), force=True, stop_before_pixels=True)


def _contents(dataset: Dataset, given: Given) -> Contents:
    groups = list(dataset.get("WaveformSequence") or [])
    if not groups:
        raise InputError("is DICOM without a waveform: an image or a report, or a file cut short")
    groups = [group for group in groups if not _AVERAGED.search(group.get("MultiplexGroupLabel") or "")]
    groups = [group for group in groups if group.get("WaveformOriginality") != "DERIVED"] or groups
    if not groups:
        raise InputError("holds only an averaged beat, and no rhythm")
    limits.check_limit(sum(g.NumberOfWaveformChannels for g in groups), limits.MOST_CHANNELS, "channels")
    given.check_samples(sum(g.NumberOfWaveformChannels * g.NumberOfWaveformSamples for g in groups))
    order = ">" if dataset.file_meta.get("TransferSyntaxUID") == ExplicitVRBigEndian else "<"
    timed = [(float(g.get("MultiplexGroupTimeOffset") or 0) / 1000, _channels(g, order)) for g in groups]
    timed = [group for group in timed if any(is_ecg_label(channel.label) for channel in group[1])] or timed
    return Contents(side_by_side(timed, given), str(dataset.get("PatientID") or "").strip() or None)


def _channels(group: Dataset, order: str) -> list[Channel]:
    """pydicom's `waveform_array` knows neither padding nor byte order, and fails on an empty baseline."""
    kind, definitions = group.WaveformSampleInterpretation, group.ChannelDefinitionSequence
    if kind not in _TYPES or np.dtype(_TYPES[kind]).itemsize * 8 != group.WaveformBitsAllocated:
        raise InputError(
            f"has samples of the kind {kind} in {group.WaveformBitsAllocated} bits, unlike an ECG"
        )
    dtype, length = np.dtype(order + _TYPES[kind]), group.NumberOfWaveformSamples
    if len(definitions) != group.NumberOfWaveformChannels:
        raise InputError(f"has {group.NumberOfWaveformChannels} channels, but describes {len(definitions)}")
    held = len(group.WaveformData) // (dtype.itemsize * len(definitions))
    if held < length:
        raise InputError(f"is shorter than its header says: {held:,} of {length:,} samples per lead")
    counts = np.frombuffer(group.WaveformData, dtype, length * len(definitions)).reshape(length, -1).T
    padding = group.get("WaveformPaddingValue")
    fs = float(group.SamplingFrequency) if group.get("SamplingFrequency") else None
    channels = []
    for row, definition in zip(counts, definitions, strict=True):
        sensitivity = float(definition.get("ChannelSensitivity") or 0)
        gain = (sensitivity or 1) * float(definition.get("ChannelSensitivityCorrectionFactor") or 1)
        values = row.astype(np.float32) * gain + float(definition.get("ChannelBaseline") or 0)
        if padding and (pad := np.frombuffer(padding, dtype, 1)[0]):  # Zero is a voltage too.
            values[row == pad] = np.nan
        units = _coded(definition, "ChannelSensitivityUnitsSequence") if sensitivity else ("", "")
        label, doubt = _label(definition)
        channels.append(Channel(label, next(filter(is_voltage, units), units[0]), fs, holding(values), doubt))
    return channels


def _coded(definition: Dataset, keyword: str) -> tuple[str, str]:
    item = next(iter(definition.get(keyword) or []), Dataset())
    return str(item.get("CodeValue") or ""), str(item.get("CodeMeaning") or "")


def _label(definition: Dataset) -> tuple[str, str | None]:
    code, meaning = _coded(definition, "ChannelSourceSequence")
    label = str(definition.get("ChannelLabel") or "")
    number = _LEAD_CODE.fullmatch(code)
    if lead := lead_codes.LEAD_BY_NUMBER.get(int(number[1])) if number else lead_codes.lead_of(code):
        return lead, lead_codes.contradiction(lead, meaning) or lead_codes.contradiction(lead, label)
    return lead_codes.lead_of(meaning) or lead_codes.lead_of(label) or meaning or label, None
