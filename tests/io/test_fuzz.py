"""The readers that are our own, on damaged files: each is read or refused, in little memory."""

import contextlib
import io
import struct
import tracemalloc
import warnings
import zlib

import numpy as np
import pytest
import scipy.io

from jaxcsi.errors import InputError, InputWarning
from jaxcsi.io.channels import load_channels
from tests.foreign import clustered

ROUNDS = 60
# Seeds from longer runs that once failed: a field that is not numbers claims a huge shape.
FOUND = {"deepmimo": [2360]}
WORDS = (*range(19), 64, 0x806, 0x40001, 0xFFFF, 10**5, 2**24, 2**31 - 1, 2**31, 2**32 - 1)
TOKENS = (*',;.\t\n\r "#%-+eE\0\u2212\u00b2\u0663', "<ue>\n", "<ap>\n", "nan", "1e308", "9" * 400)
RESPONSES = clustered(count=3, subcarriers=4, rows=1, columns=2)
QUADRIGA = {"Coeffs": RESPONSES["h"][0].T, "Delays": np.ones((4, 1)) * 1e-7, "CenterFrequency": 1e9}
QUADRIGA |= {"rx_position": np.ones((3, 1)), "tx_position": np.zeros((3, 1))}
MAT_FILES = {
    "responses": RESPONSES | {"title": "hall"},
    "struct": {"data": RESPONSES},
    "quadriga": {"ChannelDims": [1, 1]} | {f"channel_00001_{k}": v for k, v in QUADRIGA.items()},
    "sionna": {"a": np.full((2, 1, 1, 2, 2), 1j), "tau": np.ones((2, 1, 1, 2, 2)) * [0, 1e-7]},
    "deepmimo": {"channels": np.array([{"p": np.eye(8, 2) * 1e-7}] * 2), "rx_locs": np.eye(2, 5)},
}
TEXTS = {
    "paths.txt": "9 1.5e-07 -80.5 1 2 3.5 4\n8 2e-07 -90 1 2 3 4\n<ue>\n7 1e-07 -70 1 2 3 4\n",
    "UE_pos.txt": "x y z\n10.5 0 1.5\n11 0.25 1.5\n",
}


def is_read(path):
    """Any exception but a refusal, any warning from NumPy and any large allocation fails."""
    tracemalloc.start()
    try:
        with warnings.catch_warnings(action="error"), contextlib.suppress(InputError):
            warnings.simplefilter("ignore", InputWarning)
            channels = load_channels(path, "1x2")
            assert np.isfinite(channels.response(np.arange(channels.num_channels), 1, 30e3)).all()
            return True
        return False
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 2**23


def variables_of(arrays):
    """The file's header, and each variable's bytes."""
    saved = []
    for name, value in arrays.items():
        scipy.io.savemat(file := io.BytesIO(), {name: value})
        saved.append(file.getvalue())
    return saved[0][:128], [data[128:] for data in saved]


def damaged_mat(header, variables, seed):
    """Sizes and type codes are changed before compression, so no checksum gives them away."""
    rng = np.random.default_rng(seed)
    words = [np.frombuffer(data, "<u4").copy() for data in variables]
    target = words[rng.integers(len(words))]
    for _ in range(rng.integers(1, 4)):
        target[rng.integers(len(target))] = rng.choice([*WORDS, *rng.integers(2**32, size=4)])
    parts = [each.tobytes() for each in words]
    if seed % 2:
        parts = [struct.pack("<II", 15, len(z)) + z for z in map(zlib.compress, parts)]
    return header + b"".join(parts)


@pytest.mark.parametrize("kind", MAT_FILES)
def test_damaged_mat_files(tmp_path, kind):
    header, variables = variables_of(MAT_FILES[kind])
    outcomes = set()
    for seed in (*range(ROUNDS), *FOUND.get(kind, ())):
        (tmp_path / "a.mat").write_bytes(damaged_mat(header, variables, seed))
        outcomes.add(is_read(tmp_path / "a.mat"))
    assert outcomes == {True, False}


def damaged_texts(seed):
    rng = np.random.default_rng(seed)
    texts = {n: t.replace(" ", ";").replace(".", ",") if seed % 2 else t for n, t in TEXTS.items()}
    name = rng.choice(list(texts))
    for _ in range(rng.integers(1, 4)):
        at, token = rng.integers(len(texts[name])), TOKENS[rng.integers(len(TOKENS))]
        texts[name] = texts[name][:at] + token + texts[name][at + rng.integers(4) :]
    return {n: text.encode(rng.choice(["utf-8", "utf-16"])) for n, text in texts.items()}


def test_damaged_path_lists(tmp_path):
    outcomes = set()
    for seed in range(2 * ROUNDS):
        for name, data in damaged_texts(seed).items():
            (tmp_path / name).write_bytes(data)
        outcomes.add(is_read(tmp_path))
    assert outcomes == {True, False}


@pytest.mark.parametrize("extreme", ["1e308", "-1e308", "1e39", "1e-320", "299", "-400"])
def test_extreme_numbers_in_each_column_of_a_path_list(tmp_path, extreme):
    outcomes = set()
    for name, text in TEXTS.items():
        *before, last = text.splitlines()
        for column in range(len(last.split())):
            fields = last.split()
            fields[column] = extreme
            for each, written in (TEXTS | {name: "\n".join([*before, " ".join(fields)])}).items():
                (tmp_path / each).write_text(written)
            outcomes.add(is_read(tmp_path))
    assert outcomes == {True, False} or extreme == "1e-320"
