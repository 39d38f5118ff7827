"""What disks, broken copies and slips in an editor do to a file."""

from hypothesis import strategies as st

SLIPS = [
    *(b"", b'"', b",", b";", b"\t", b"\n", b"\r", b"\0", b"\xff", b" ", b"-", b".", b"/", b"="),
    *(b"0", b"e308", b"e-300", b"9" * 30, b"9" * 5000, b"nan", b"n/a", "٣²é".encode(), b"~"),
]


@st.composite
def mangled(draw, content, near=(), typed=False):
    """Up to three faults, half of them just after the offsets `near`. `typed` adds slips."""
    content = bytearray(content)
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.randoms(use_true_random=True)).randrange(len(content) + 1)
        if near and draw(st.booleans()):
            at = draw(st.sampled_from(near)) + at % 96
        size = draw(st.sampled_from([1, 2, 8, 30] if typed else [1, 2, 8, 512, 4096]))
        part = content[at : at + size]
        fault = draw(
            st.sampled_from(["bit", "zero", "noise", "cut", "drop", *["slip"] * 6 * typed])
        )
        if fault == "bit" and part:
            content[at] ^= 1 << draw(st.integers(0, 7))
        elif fault == "zero":
            content[at : at + size] = bytes(len(part))
        elif fault == "noise":
            content[at : at + size] = draw(st.randoms(use_true_random=True)).randbytes(len(part))
        elif fault == "cut":
            del content[at:]
        elif fault == "drop":
            del content[at : at + size]
        else:
            content[at : at + draw(st.integers(0, 2))] = draw(st.sampled_from(SLIPS))
    return bytes(content)
