"""Small simulated recordings, written in each format."""

import struct

import mne
import numpy as np

NAMES = ["Fp1", "Cz", "T7", "O2"]


def make_raw(names=NAMES, kinds="eeg", seconds=8, sfreq=100, seed=0, **options):
    data = np.random.default_rng(seed).normal(0, 2e-5, (len(names), seconds * sfreq))
    info = mne.create_info(list(names), sfreq, kinds)
    return mne.io.RawArray(data, info, verbose="error", **options)


def write(folder, suffix, raw=None):
    """Write `raw`, by default with a marker at 1 s and one at 7 s."""
    if raw is None:
        raw = make_raw().set_annotations(mne.Annotations([1, 7], 0, ["Stimulus/S  1", "stop"]))
    path = folder / f"s01_raw{suffix}"
    if suffix == ".fif":
        raw.save(path, verbose="error")
    else:
        raw.export(path, verbose="error")
    return path


def _sized(content):
    return b"\4" + struct.pack("<I", len(content)) + content


def _chunk(tag, number, content):
    return _sized(struct.pack("<HI", tag, number) + content)


def stream(name, kind, rate, stamps, values, channels=(), offsets=((0, 0),)):
    """One XDF stream; `channels` are (label, type, unit) and `offsets` (time, offset)."""
    return name, kind, rate, stamps, values, channels, offsets


def write_xdf(path, *streams, footer=True):
    parts = [b"XDF:", _sized(b"\1\0<info><version>1.0</version></info>")]
    for number, (name, kind, rate, stamps, values, channels, offsets) in enumerate(streams, 1):
        text = isinstance(values[0], str)
        rows = values if text else np.asarray(values, "<f4").reshape(len(stamps), -1)
        described = "".join(
            f"<channel><label>{a}</label><type>{b}</type><unit>{c}</unit></channel>"
            for a, b, c in channels
        )
        header = (
            f"<info><name>{name}</name><type>{kind}</type><nominal_srate>{rate}</nominal_srate>"
            f"<channel_count>{1 if text else rows.shape[1]}</channel_count>"
            f"<channel_format>{'string' if text else 'float32'}</channel_format>"
            f"<desc><channels>{described}</channels></desc></info>"
        )
        samples = b"".join(
            struct.pack("<Bd", 8, t) + (_sized(row.encode()) if text else row.tobytes())
            for t, row in zip(stamps, rows, strict=True)
        )
        parts.append(_chunk(2, number, header.encode()))
        parts.append(_chunk(3, number, b"\4" + struct.pack("<I", len(rows)) + samples))
        parts += [_chunk(4, number, struct.pack("<dd", *offset)) for offset in offsets]
        if footer:
            count = f"<info><sample_count>{len(rows)}</sample_count></info>"
            parts.append(_chunk(6, number, count.encode()))
    path.write_bytes(b"".join(parts))
    return path
